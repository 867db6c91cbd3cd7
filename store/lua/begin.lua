-- Starts an empty generation, unless someone else has replaced the one the caller saw.
if (generation or '') ~= ARGV[1] then return 0 end
local fresh, version, hash_tag, unit_bits, pin_prefixes, json, statuses = unpack(ARGV, 2)
redis.call('DEL', meta, log_key, proxies_key, lease_key, moved_key, scanning_key)
redis.call('HSET', meta, 'version', version, 'hash_tag', hash_tag, 'unit_bits', unit_bits, 'pin_prefixes', pin_prefixes,
  'generation', fresh, 'run_id', info('server', 'run_id'), 'ready', 0, 'seq', 1, 'buckets', 1, 'entries', 0,
  'moves', 2 ^ 24 + tonumber(string.sub(fresh, 1, 6), 16)) -- so that an older SCAN cursor does not fit
save_topology(json, statuses, 1)
return 1
