-- Takes a batch whose notes are the node to claim each unit for, or 0.
-- Returns the log position and each entry, with '+' for a claim that won.
if ready ~= '1' then return redis.error_reply('REBUILDING directory') end
local out, n = {seq}, 1
for bucket, unit, proposal in batch(2) do
  local claims, entry = status[proposal] == 'open', '+'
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
  n = n + 1
  out[n] = entry
end
save_table()
return answer(out)
