-- Returns what is stored, whether or not it can be trusted, and how the server evicts.
local out = redis.call('HMGET', meta, 'version', 'hash_tag', 'unit_bits', 'generation', 'ready', 'topology', 'pin_prefixes', 'redis_db')
for i = 1, 8 do out[i] = out[i] or '' end
out[9] = intact and '1' or '0'
out[10] = info('memory', 'maxmemory') == '0' and '' or info('memory', 'maxmemory_policy')
add_table_state(out)
return out
