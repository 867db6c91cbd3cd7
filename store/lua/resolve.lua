-- Takes a batch whose notes are the node to claim each unit for, or 0.
-- Returns the log position and each entry, with '+' for a claim that won.
-- ARGV[2] is '1' if the caller allows for a rebuild, and ARGV[3] is the position of the plan that its claims follow.
require_entries()
local unplanned = watch and ARGV[3] ~= call('HGET', meta, 'groups_seq')
local rebuilding = ready ~= '1'
if rebuilding and ARGV[2] ~= '1' then return redis.error_reply('REBUILDING directory') end
local out, n, claimed = {seq}, 1, false
for bucket, unit, proposal in batch(4) do
  local claims, entry = status[proposal] == 'open' or rebuilding and status[proposal] == 'closed', '+'
  if claims and call('HSETNX', bucket, unit, proposal) == 1 then
    entries = entries + 1
  else
    local value = call('HGET', bucket, unit)
    local meaning = effective[value]
    if meaning == '0' and claims then
      call('HSET', bucket, unit, proposal)
    else
      entry = meaning
      if meaning ~= '0' and meaning ~= value then call('HSET', bucket, unit, meaning) end
    end
  end
  if unplanned and watch and entry == '+' then note_unplanned(unit) end
  claimed = claimed or entry == '+'
  n = n + 1
  out[n] = entry
end
if claimed then save_table() end
return answer(out)
