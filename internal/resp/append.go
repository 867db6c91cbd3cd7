package resp

import "strconv"

// AppendHeader appends a type byte and a number: an integer, or a length.
func AppendHeader(dst []byte, kind byte, n int64) []byte {
	return append(strconv.AppendInt(append(dst, kind), n, 10), '\r', '\n')
}

// AppendInt appends an integer reply.
func AppendInt(dst []byte, n int64) []byte { return AppendHeader(dst, ':', n) }

// AppendArray appends the header of an array of n elements.
func AppendArray(dst []byte, n int) []byte { return AppendHeader(dst, '*', int64(n)) }

// AppendBulk appends a bulk string.
func AppendBulk[T string | []byte](dst []byte, s T) []byte {
	return append(append(AppendHeader(dst, '$', int64(len(s))), s...), '\r', '\n')
}

// AppendCommand appends an array of bulk strings.
func AppendCommand[T string | []byte](dst []byte, args ...T) []byte {
	dst = AppendArray(dst, len(args))
	for _, arg := range args {
		dst = AppendBulk(dst, arg)
	}
	return dst
}

// AppendError appends an error reply. Line breaks become spaces, so that a
// user's text inside the message cannot pass for another reply.
func AppendError(dst []byte, message string) []byte {
	dst = append(dst, '-')
	for _, b := range []byte(message) {
		if b == '\r' || b == '\n' {
			b = ' '
		}
		dst = append(dst, b)
	}
	return append(dst, '\r', '\n')
}
