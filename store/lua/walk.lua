-- ARGV[2] is a bucket. Returns the bucket to go on from, or 0 at the end, and
-- "unit value" for each entry passed. A split moves entries to a later bucket,
-- so a walk misses none. If ARGV[3] names a node, buckets without it are passed over.
local first, node = tonumber(ARGV[2]), ARGV[3]
local stop = math.min(first + 128, buckets)
local out = {format('%d', stop % buckets)}
for index = first, stop - 1 do
  local bucket = bucket_at(index)
  if node == '' or string.find(' ' .. table.concat(call('HVALS', bucket), ' ') .. ' ', ' ' .. node .. '%D') then
    out[#out + 1] = table.concat(call('HGETALL', bucket), ' ')
  end
end
return table.concat(out, ' ')
