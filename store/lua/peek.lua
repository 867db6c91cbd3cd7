-- ARGV[2] is the units. Returns what each entry means, and changes nothing.
local out = {}
for unit in string.gmatch(ARGV[2], '%S+') do
  out[#out + 1] = effective[call('HGET', bucket_of(unit), unit)]
end
return table.concat(out, ' ')
