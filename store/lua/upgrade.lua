-- One step from format 1 to format 2, which can be repeated. ARGV[2] is the
-- nodes' database, and ARGV[3] the first bucket to guard, or '' to shut out format 1 only.
-- Returns the next bucket, or 0 after the last.
allow_when_full()
if version == '1' then
  version = '2'
  call('HSET', meta, 'version', version, 'server', run_id_1, 'redis_db', ARGV[2])
  call('HDEL', meta, 'run_id')
  guard(nodes_key)
  guard(proxies_key)
end
if guarded or ARGV[3] == '' then return 0 end
local stop = math.min(ARGV[3] + GUARD_STEP, buckets)
for index = tonumber(ARGV[3]), stop - 1 do guard(bucket_at(index)) end
return stop < buckets and stop or 0
