-- Starts an empty generation, unless someone else has replaced the one the caller saw.
if (generation or '') ~= ARGV[1] then return 0 end
local fresh, format, hash_tag, unit_bits, pin_prefixes, database, json, statuses, regrouped_to = unpack(ARGV, 2)
version = format
redis.call('DEL', meta, log_key, proxies_key, lease_key, moved_key, scanning_key, groups_key, watched_key)
redis.call('HSET', meta, 'version', version, 'hash_tag', hash_tag, 'unit_bits', unit_bits, 'pin_prefixes', pin_prefixes,
  'generation', fresh, 'ready', 0, 'seq', 1, 'buckets', 1, 'entries', 0,
  'moves', 2 ^ 24 + tonumber(string.sub(fresh, 1, 6), 16)) -- so that an older SCAN cursor does not fit
if version == '2' then
  redis.call('HSET', meta, 'server', info('server', 'run_id'), 'redis_db', database, 'guarded', 1)
else
  redis.call('HSET', meta, 'run_id', info('server', 'run_id'))
end
if regrouped_to ~= '0' then redis.call('HSET', meta, 'unit_bits', 64, 'regrouped_to', regrouped_to) end
guard(proxies_key)
guard(prefix .. fresh .. ':0')
save_topology(json, statuses, 1)
return 1
