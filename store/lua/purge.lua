-- ARGV[2] is a SCAN cursor. Deletes the buckets of other generations, and those that groups have replaced, and returns the next cursor.
require_generation()
local page = redis.call('SCAN', ARGV[2], 'COUNT', 1000)
for _, key in ipairs(page[2]) do
  if string.sub(key, 1, #prefix) == prefix then
    local owner = string.match(key, '^(%x+):%d+$', #prefix + 1)
    if owner and (owner ~= generation or grouping == 'grouped') then redis.call('UNLINK', key) end
  end
end
if page[1] == '0' and grouping == 'grouped' then
  allow_when_full()
  redis.call('HSET', meta, 'entries', 0, 'buckets', 1)
end
return page[1]
