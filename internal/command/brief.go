package command

import "strings"

// brief lists the common commands whose reply is a number, a status or a short name, whatever the data.
var brief = strings.Fields(`
	del exists expire expireat expiretime persist pexpire pexpireat pexpiretime pttl rename renamenx restore touch ttl type unlink copy
	append decr decrby getbit incr incrby incrbyfloat mset msetnx psetex set setbit setex setnx setrange strlen
	hdel hexists hincrby hincrbyfloat hlen hmset hset hsetnx
	linsert llen lpush lpushx lrem lset ltrim rpush rpushx
	sadd scard sismember smove srem
	zadd zcard zcount zincrby zrank zrem zremrangebylex zremrangebyrank zremrangebyscore zrevrank zscore
	geoadd pfadd pfcount publish spublish xack xadd xdel xlen xtrim`)

// Values returns how many values of unknown size the reply may hold. A collection counts as one.
func (s *Spec) Values(args [][]byte) int {
	switch {
	case s.Kind == SplitGet:
		return len(args) - 1 - s.Trailing
	case !s.brief:
		return 1
	case len(args) > 3 && s.Name == "set":
		for _, option := range args[3:] {
			if isWord(option, "get") {
				return 1
			}
		}
	}
	return 0
}
