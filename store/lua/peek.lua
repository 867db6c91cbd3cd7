-- Returns what each entry of a batch means, and changes nothing.
require_entries()
local out = {}
for bucket, unit in batch(2) do
  out[#out + 1] = effective[call('HGET', bucket, unit)]
end
return answer(out)
