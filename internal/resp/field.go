package resp

// Field returns the value of a name in a map, or in the array that stands for one in RESP2.
func (v Value) Field(name string) Value {
	for i := 0; i+1 < len(v.Elems); i += 2 {
		if string(v.Elems[i].Text) == name {
			return v.Elems[i+1]
		}
	}
	return Value{}
}
