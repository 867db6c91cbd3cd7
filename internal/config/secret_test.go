package config

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

const awkward = "hunter2 /?#%&+@:é"

func TestPasswordSources(t *testing.T) {
	dir := t.TempDir()
	t.Setenv("SECRET", awkward)
	write(t, filepath.Join(dir, "secret"), "\ufeff"+awkward+"\r\n \r\n")
	for line, want := range map[string]string{
		"redis_auth_env: SECRET":              awkward,
		"redis_auth_file: secret":             awkward,
		"redis_auth_file: " + dir + "/secret": awkward,
		"redis_auth: ${SECRET}":               "${SECRET}",
		"redis_auth: file:secret":             "file:secret",
	} {
		pools, _, err := Load(write(t, filepath.Join(dir, "pools.yml"), ring+"  "+line))
		if err != nil || pools[0].RedisAuth != want {
			t.Errorf("%s: got %+v, %v", line, pools, err)
		}
	}
}

func TestSpaceRoundAPasswordIsKeptWithAWarning(t *testing.T) {
	t.Setenv("SECRET", "hunter2 \n")
	pools, warnings, err := Load(write(t, filepath.Join(t.TempDir(), "pools.yml"), minimal+"  node_password_env: SECRET"))
	if err != nil || pools[0].NodeLogin.Password != "hunter2 " || !strings.Contains(fmt.Sprint(warnings), `:8: pool "alpha": node_password_env: the password starts or ends`) {
		t.Errorf("got %+v, %q, %v", pools, warnings, err)
	}
}

func TestDirectoryPasswordOpensTheDirectory(t *testing.T) {
	t.Setenv("SECRET", awkward)
	server := redistest.Start(t, "--requirepass", awkward)
	pools := mustLoad(t, edit("127.0.0.1:6390", server.Addr)+"  directory_password_env: SECRET\n")
	if err := connect(t, pools[0].Directory).Set(t.Context(), "k", "v", 0).Err(); err != nil {
		t.Error(err)
	}
}

func TestPasswordGoesWhereEachURLWantsIt(t *testing.T) {
	for url, want := range map[string]string{
		"rediss://me@h:1/2":                     "rediss://me:p%2F@h:1/2",
		"unix:///s?db=1":                        "unix://:p%2F@/s?db=1",
		"redis+sentinel://:s@h:1?master_name=m": "redis+sentinel://:s@h:1?master_name=m&password=p%2F",
	} {
		if got, err := withPassword(url, "p/"); err != nil || got != want {
			t.Errorf("%s: got %s, %v", url, got, err)
		}
	}
}

func TestBadPasswordSources(t *testing.T) {
	dir := t.TempDir()
	t.Setenv("SECRET", awkward)
	t.Setenv("EMPTY", "")
	write(t, filepath.Join(dir, "lines"), "hunter2\nhunter2\n")
	write(t, filepath.Join(dir, "long"), strings.Repeat("hunter2", maxPassword))
	write(t, filepath.Join(dir, "binary"), "hunter2\xff")
	for text, want := range map[string]string{
		minimal + "  redis_auth_env: $SECRET":                            ":8: pool \"alpha\": redis_auth_env: no such environment variable",
		minimal + "  redis_auth_env: EMPTY":                              "one line of 1 to 4096 bytes",
		minimal + "  redis_auth_file: lines":                             "one line",
		minimal + "  redis_auth_file: long":                              "one line",
		minimal + "  redis_auth_file: binary":                            "a text file",
		minimal + "  redis_auth_file: absent":                            "no such file",
		minimal + "  redis_auth: hunter2\n  redis_auth_env: SECRET":      "redis_auth on line 8 gives this password too",
		edit("://", "://:hunter2@") + "  directory_password_env: SECRET": "has a password too",
	} {
		_, _, err := Load(write(t, filepath.Join(dir, "pools.yml"), text))
		if got := fmt.Sprint(err); !strings.Contains(got, want) || strings.Contains(got, "hunter2") {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}
