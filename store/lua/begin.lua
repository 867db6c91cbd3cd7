-- Starts an empty generation, unless someone else has replaced the one the caller saw.
if (generation or '') ~= ARGV[1] then return 0 end
local fresh, version, hash_tag, unit_bits, json, statuses = unpack(ARGV, 2)
redis.call('DEL', meta, log_key, proxies_key, lease_key)
redis.call('HSET', meta, 'version', version, 'hash_tag', hash_tag, 'unit_bits', unit_bits,
  'generation', fresh, 'run_id', info('server', 'run_id'), 'ready', 0, 'seq', 1, 'buckets', 1, 'entries', 0)
save_topology(json, statuses, 1)
return 1
