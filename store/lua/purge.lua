-- ARGV[2] is a SCAN cursor. Deletes the buckets of other generations, and returns the next cursor.
require_generation()
local page = redis.call('SCAN', ARGV[2], 'COUNT', 1000)
for _, key in ipairs(page[2]) do
  if string.sub(key, 1, #prefix) == prefix then
    local owner = string.match(key, '^(%x+):%d+$', #prefix + 1)
    if owner and owner ~= generation then redis.call('UNLINK', key) end
  end
end
return page[1]
