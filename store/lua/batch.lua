-- A batch of units, from ARGV[first] on: the count of buckets as the caller knew it, a
-- note for each unit with a comma after it, then each unit's bucket and the unit.
-- Lua is slow at naming buckets, so it redoes only those that have split since.
local function batch(first)
  local known, at, args, note = tonumber(ARGV[first]), first, ARGV, string.gmatch(ARGV[first + 1], '[^,]+')
  local trusted, stale = known <= buckets and buckets - known <= #args / 2, {}
  for index = known, trusted and buckets - 1 or 0 do
    stale[bucket_at(index - greatest_power_of_two(index))] = true
  end
  return function()
    at = at + 2
    local bucket, unit = args[at], args[at + 1]
    if unit and (stale[bucket] or not trusted) then bucket = bucket_of(unit) end
    return bucket, unit, note()
  end
end

local function answer(words)
  return format('%d ', buckets) .. table.concat(words, ' ')
end
