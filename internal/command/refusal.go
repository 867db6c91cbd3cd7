package command

func refuseBlock(args [][]byte) string {
	if _, blocks := parseStreamRead(args); blocks {
		return "BLOCK is not supported: poll without it"
	}
	return ""
}

func refusePattern(args [][]byte) string {
	if _, readsOthers := parseSort(args); readsOthers {
		return "a BY or GET pattern with '*' is not supported: the keys it reads may be on other nodes"
	}
	return ""
}

func refuseDB(args [][]byte) string {
	for i := 3; i+1 < len(args); i++ {
		if isWord(args[i], "db") {
			return "the DB option is not supported: a pool has one database"
		}
	}
	return ""
}

func refuseKeyless(args [][]byte) string {
	if string(args[2]) == "0" {
		return "a script must declare at least one key, which chooses its node"
	}
	return ""
}
