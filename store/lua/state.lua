-- ARGV[2] is the caller's log position. Returns the state, with the topology
-- if that changed since, and then the position, units and nodes of each later record.
-- If ARGV[3] is '1', the later records of the table of groups come before those, after their count.
require_generation()
require_key(nodes_key)
require_key(proxies_key)
local after = tonumber(ARGV[2])
local changed = tonumber(redis.call('HGET', meta, 'topology_seq')) > after
local serving = serves()
local unattended = redis.call('EXISTS', lease_key) == 0 and (serving == '0' or redis.call('HEXISTS', meta, 'journal') == 1)
local out = {seq, ready, entries, unattended and '1' or '0', changed and redis.call('HGET', meta, 'topology') or '',
  version, guarded or '0', writes or '0', serving, redis.call('HGET', meta, 'moves')}
local groups_seq, groups = add_table_state(out), {}
if groups_seq > 0 then require_key(groups_key) end
if groups_seq > after and ARGV[3] == '1' then
  groups = redis.call('XRANGE', groups_key, string.format('%d', after + 1), '+')
  require_whole(#groups > 0 and groups[#groups][1] == string.format('%d-0', groups_seq))
end
out[#out + 1] = string.format('%d', #groups)
for _, record in ipairs(groups) do out[#out + 1] = record[2][2] end
local records = redis.call('XRANGE', log_key, string.format('%d', after + 1), '+')
-- Without the last record, a proxy would acknowledge a barrier that it has not passed.
require_whole(#records > 0 or tonumber(seq) <= math.max(after, 1))
for _, record in ipairs(records) do
  local n = #out
  out[n + 1], out[n + 2], out[n + 3] = string.match(record[1], '^%d+'), record[2][2], record[2][4]
end
return out
