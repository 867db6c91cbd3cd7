-- The registered proxies: name → "acknowledged position, number of its last registration".
require_generation()
local op, name = ARGV[2], ARGV[3]
require_key(proxies_key)
if op == 'list' then return redis.call('HGETALL', proxies_key) end
allow_when_full()
local acked, joins = string.match(redis.call('HGET', proxies_key, name) or '0 0', '(%d+) (%d+)')
if op == 'register' then
  redis.call('HSET', proxies_key, name, acked .. ' ' .. string.format('%d', redis.call('HINCRBY', meta, 'joins', 1)))
elseif op == 'ack' and joins ~= '0' and tonumber(ARGV[4]) > tonumber(acked) then
  redis.call('HSET', proxies_key, name, ARGV[4] .. ' ' .. joins)
elseif op == 'forget' and ARGV[4] == joins and ARGV[5] == acked then
  redis.call('HDEL', proxies_key, name)
end
return joins == '0' and 0 or 1 -- whether it was registered
