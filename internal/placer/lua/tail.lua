-- Returns the head of the log, then id, previous id and changes of some entries after ARGV[2].
local out = {head}
if head ~= ARGV[2] then
  for i, entry in ipairs(redis.call('XRANGE', log, '(' .. ARGV[2], '+', 'COUNT', 256)) do
    out[3 * i - 1], out[3 * i], out[3 * i + 1] = entry[1], entry[2][2], entry[2][4]
  end
end
return out
