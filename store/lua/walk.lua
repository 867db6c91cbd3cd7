-- ARGV[2] is a bucket. Returns the bucket to go on from, or 0 at the end, and
-- "unit value" for each entry passed. A split moves entries to a later bucket,
-- so a walk misses none.
local first = tonumber(ARGV[2])
local stop = math.min(first + 32, buckets)
local out = {string.format('%d', stop % buckets)}
for index = first, stop - 1 do
  out[#out + 1] = table.concat(redis.call('HGETALL', bucket_at(index)), ' ')
end
return table.concat(out, ' ')
