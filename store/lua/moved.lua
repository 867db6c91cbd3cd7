-- Returns the count of moves, and the keys moved since it was ARGV[2] modulo
-- ARGV[3]. Keys are noted only for an hour after a call, so for a SCAN in progress.
require_generation()
allow_when_full()
local now = tonumber(redis.call('HGET', meta, 'moves'))
local noted_since = tonumber(redis.call('GET', scanning_key) or now)
local out = {string.format('%d', now % ARGV[3])}
if ARGV[2] ~= '' then
  local since = now - (now - ARGV[2]) % ARGV[3]
  if since < noted_since or now - since > MOVES_KEPT then return redis.error_reply('FORGOTTEN moves') end
  local records = redis.call('XRANGE', moved_key, string.format('%d', since + 1), '+')
  -- They have a TTL, so a volatile-* policy may evict them. Each says where the one before it ended.
  if since < now and (#records == 0 or tonumber(records[1][2][4] or since) > since) then
    return redis.error_reply('FORGOTTEN moves')
  end
  for _, record in ipairs(records) do
    out[#out + 1] = record[2][2]
  end
end
redis.call('SET', scanning_key, string.format('%d', noted_since), 'EX', 3600)
redis.call('EXPIRE', moved_key, 3600)
return out
