package store

// Flags in the Arg of a [Moving] entry, above the id of the destination. Only a [Guarded] directory has them.
const (
	Readable uint64 = 1 << 32 // commands that only read may still go to the entry's node
	Parked   uint64 = 1 << 33 // the move cannot be settled for now, so commands fail rather than wait
)

// Destination returns the node that a [Moving] entry is going to.
func (e Entry) Destination() uint32 { return uint32(e.Arg) }

// Has reports whether an entry is [Moving], and has a flag.
func (e Entry) Has(flag uint64) bool { return e.Mark == Moving && e.Arg&flag != 0 }
