-- A mover's write, with a batch of swaps whose notes are "old new".
-- Returns the log position, and for each swap '+' or the entry that was in its way.
local token, step, announce, barrier, json, statuses, journal, milestone, moved, weight, expect, upgraded = unpack(ARGV, 2, 13)
local groups_op, groups_record, new_grouping, regrouped_to, expected_notes = unpack(ARGV, 14, 18)
local current = call('HMGET', meta, 'token', 'step')
if current[1] ~= token or tonumber(current[2]) >= tonumber(step) then
  return redis.error_reply('DEPOSED by a later mover')
end
if expected_notes ~= '' and not (watch and expected_notes == watch .. ' ' .. call('HGET', meta, 'notes')) then
  return redis.error_reply('FORGOTTEN watch')
end
allow_when_full()
call('HSET', meta, 'step', step)

if entries == 0 and expect / PER_BUCKET > buckets then
  resize(math.floor(expect / PER_BUCKET))
elseif expect ~= '0' and ready ~= '1' and serves() == '1' then -- clients got in first; buckets that are nearly empty split cheaply
  for _ = 1, math.min(math.floor(expect / PER_BUCKET) - buckets, SPLIT_STEP) do split() end
end

local out, changed = {seq}, {}
local halves = memo(function(note) return {string.match(note, '(%S+) (%S+)')} end)
for bucket, unit, note in batch(19) do
  require_entries()
  local old, new, meaning = halves[note][1], halves[note][2], '+'
  if old == '0' and new ~= '0' and call('HSETNX', bucket, unit, new) == 1 then
    entries = entries + 1
  else
    local value = call('HGET', bucket, unit)
    if old ~= value and old ~= effective[value] then
      meaning = effective[value]
    elseif new == '0' then
      entries = entries - call('HDEL', bucket, unit)
    else
      entries = entries + call('HSET', bucket, unit, new)
    end
  end
  if watch and meaning == '+' and (old == '0' or string.find(new, 'm', 1, true)) then note_unplanned(unit) end
  if meaning == '+' and announce == '1' then changed[#changed + 1] = unit end
  out[#out + 1] = meaning
end
save_table()

if announce == '1' then
  out[1] = string.format('%d', call('HINCRBY', meta, 'seq', 1))
  call('XADD', log_key, 'MAXLEN', 16, out[1] .. '-0', 'units', table.concat(changed, ' '), 'nodes', barrier)
end
if json ~= '' then save_topology(json, statuses, out[1]) end
if groups_op ~= '' then save_groups(groups_op, groups_record, new_grouping, regrouped_to, out[1]) end
if journal == '-' then
  call('HDEL', meta, 'journal')
elseif journal ~= '' then
  call('HSET', meta, 'journal', string.sub(journal, 2))
end
if moved ~= '' then
  local at = call('HINCRBY', meta, 'moves', weight)
  local ttl = call('PTTL', scanning_key)
  if ttl > 0 then
    call('XADD', moved_key, 'MINID', string.format('%d', at - MOVES_KEPT), string.format('%d-0', at), 'keys', moved,
      'after', string.format('%d', at - weight))
    call('PEXPIRE', moved_key, ttl)
  end
end
if milestone ~= '' then call('HSET', meta, milestone, 1) end -- 'serving' or 'ready'
if upgraded == '1' and version == '2' then call('HSET', meta, 'guarded', 1) end
return answer(out)
