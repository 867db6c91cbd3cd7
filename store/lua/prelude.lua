-- Every script starts with this. KEYS[1] is the pool's meta hash; its other
-- keys share that hash tag. ARGV[1] is the generation the caller knows.
local meta = KEYS[1]
local prefix = string.sub(meta, 1, -#'meta' - 1)
local nodes_key, log_key = prefix .. 'nodes', prefix .. 'log'
local proxies_key, lease_key = prefix .. 'proxies', prefix .. 'lease'
local moved_key, scanning_key = prefix .. 'moved', prefix .. 'scanning'
local MOVES_KEPT = 16384

local function info(section, field)
  local text = redis.call('INFO', section)
  local _, last = string.find(text, '\n' .. field .. ':', 1, true)
  return string.match(text, '^[^\r]*', last + 1)
end

local generation, run_id, seq, ready, buckets, entries =
  unpack(redis.call('HMGET', meta, 'generation', 'run_id', 'seq', 'ready', 'buckets', 'entries'))

-- Another run_id means a restart or a failover, which may have lost writes.
-- Asking here, not when dialling, also covers a cluster's open connections.
local intact = run_id == info('server', 'run_id')

local function require_generation()
  if not intact or generation ~= ARGV[1] then
    error({err = 'STALE generation'})
  end
end

-- A full Redis refuses only a script's first write, and never a deletion.
-- Scripts that a sweep needs call this, so that it can still free memory.
local function allow_when_full()
  redis.call('HDEL', meta, '')
end
