-- Ends a page of a walk: vouches for the buckets just read, and says how many there are now.
require_generation()
require_entries()
return {buckets, seq, ready, guarded or '0'}
