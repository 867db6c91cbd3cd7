-- Every script starts with this. ARGV[1] is the format that the placer knows.
local meta, records, counters, log = KEYS[1], KEYS[2], KEYS[3], KEYS[4]
local format, head = unpack(redis.call('HMGET', meta, 'format', 'head'))
if format and format ~= ARGV[1] then
  return redis.error_reply('REFUSED its format is ' .. format .. ' and this release reads format ' .. ARGV[1] .. '; upgrade')
end
if not (format and head) and redis.call('EXISTS', records, counters, log) > 0 then
  return redis.error_reply('REFUSED it has lost the key ' .. meta .. '; restore it from a backup')
end
head = head or '0-0'
