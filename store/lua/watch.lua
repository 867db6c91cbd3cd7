-- Starts or reads the watch named ARGV[3]. A reading is the count of notes, and then the units noted.
require_generation()
allow_when_full()
if ARGV[2] == 'start' then
  redis.call('UNLINK', watched_key)
  guard(watched_key)
  redis.call('HSET', meta, 'watch', ARGV[3], 'notes', 0)
  return {}
end
if watch ~= ARGV[3] or redis.call('HEXISTS', watched_key, GUARD) == 0 then return redis.error_reply('FORGOTTEN watch') end
local out, all = {redis.call('HGET', meta, 'notes')}, redis.call('HGETALL', watched_key)
for i = 1, #all, 2 do
  if all[i] ~= GUARD then out[#out + 1] = all[i] end
end
return out
