-- The clients' scripts, by digest, kept for nodes yet to come. They outlast a generation.
local key, op = prefix .. 'scripts', ARGV[2]
if op == 'clear' then
  redis.call('DEL', key, key .. ':bytes')
elseif op == 'add' then
  local size = #ARGV[3] + 100
  if tonumber(redis.call('GET', key .. ':bytes') or 0) + size <= 32 * 2 ^ 20
    and redis.call('HSETNX', key, redis.sha1hex(ARGV[3]), ARGV[3]) == 1 then
    redis.call('INCRBY', key .. ':bytes', size)
  end
else
  return redis.call('HVALS', key)
end
return {}
