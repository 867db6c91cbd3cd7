package placer

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

func TestLifeOfAVM(t *testing.T) {
	c := start(t)
	c.want(409, "PUT /v1/vms/a", cpu(1), "no hosts")
	const host = `{"capacity":{"cpu":104,"ram":8},"reserved":{"cpu":4},"overcommit":{"cpu":1.15}}`
	c.want(201, "PUT /v1/hosts/h", host, `"usable":{"cpu":115,"ram":8}`)
	c.want(200, "PUT /v1/hosts/h", host)
	c.want(200, "PUT /v1/vms/a", cpu(115, `"dry_run":true`), `"host":"h"`)
	c.want(404, "GET /v1/vms/a", "")
	c.want(201, "PUT /v1/vms/a", cpu(115), `"host":"h"`)
	c.want(200, "PUT /v1/vms/a", `{"resources":{"gpu":0,"cpu":115},"requires":{}}`, `"host":"h"`)
	c.want(409, "PUT /v1/vms/a", cpu(1), `"code":"conflict"`)
	c.want(409, "PUT /v1/vms/b", cpu(1), `"code":"no_host"`)
	c.want(409, "PUT /v1/hosts/h", `{"capacity":{"cpu":114}}`, "capacity.cpu")
	c.want(409, "PUT /v1/hosts/h", `{"capacity":{"ram":8}}`, "capacity.cpu")
	c.want(409, "DELETE /v1/hosts/h", "", "drain")
	c.host("other", 115, "r")
	c.want(200, "GET /v1/stats", "", `"hosts":2,"cordoned":0,"vms":1`, `"cpu":{"usable":230,"used":115,"share":0.5,"gap":0.5}`)
	c.want(200, "GET /metrics", "", "placements_total 1\n", "refusals_total 2\n", `route="PUT /v1/vms/{id}",status="409"} 3`)
	c.audit()
	c.want(204, "DELETE /v1/vms/a", "")
	c.want(404, "DELETE /v1/vms/a", "")
	c.want(204, "DELETE /v1/hosts/h", "")
	c.want(404, "GET /v1/hosts/h", "")
	c.want(409, "PUT /v1/vms/a", `{"resources":{"ram":1}}`, `"failed":{"resource:ram":1}`)
	c.audit()
}

func TestFindsTheOneHostOrCountsTheReasons(t *testing.T) {
	c := start(t)
	for i := range 200 {
		c.host(fmt.Sprint("h", i), 2, fmt.Sprint("r", i%2))
	}
	c.host("big", 40, "r0")
	for i := range 10 {
		if got := c.place(fmt.Sprint("vm", i), cpu(4)); got != "big" {
			t.Fatal(got)
		}
	}
	c.want(200, "POST /v1/hosts/h0/cordon", "", `"cordoned":true`)
	c.want(200, "PUT /v1/hosts/h0", `{"capacity":{"cpu":9},"labels":{"rack":"r1"}}`, `"cordoned":true`)
	body := cpu(3, `"requires":{"rack":"r1"}`)
	c.want(409, "PUT /v1/vms/x", body, `"failed":{"cordoned":1,"label:rack":100,"resource:cpu":200}`, "of 201 hosts")
	c.want(200, "POST /v1/hosts/h0/uncordon", "")
	c.want(201, "PUT /v1/vms/x", body, `"host":"h0"`)
	c.want(409, "PUT /v1/hosts/h0", `{"capacity":{"cpu":9}}`, "labels.rack")
}

func TestGroups(t *testing.T) {
	for rule, fits := range map[string]int{
		`"rule":"anti-affinity"`: 4, `"rule":"anti-affinity","max":2`: 8, `"rule":"anti-affinity","per":"rack"`: 2,
		`"rule":"anti-affinity","per":"rack","max":3`: 6, `"rule":"affinity"`: 5, `"rule":"affinity","per":"rack"`: 10,
		`"rule":"anti-affinity","per":"zone"`: 0,
	} {
		c := start(t)
		for i := range 4 {
			c.host(fmt.Sprint("h", i), 5, fmt.Sprint("r", i%2))
		}
		body := cpu(1, `"group":{"name":"g",`+rule+`}`)
		for i := range fits {
			c.place(fmt.Sprint("vm", i), body)
		}
		c.want(409, "PUT /v1/vms/last", body, `affinity":\d|"label:zone":4`)
		if fits > 0 {
			c.want(409, "PUT /v1/vms/last", cpu(1, `"group":{"name":"g","rule":"anti-affinity","max":9}`), "members of group")
			c.want(204, "DELETE /v1/vms/vm0", "")
			c.place("last", body)
		}
		c.audit()
	}
}

func batchOf(bodies ...string) string {
	for i := range bodies {
		bodies[i] = fmt.Sprintf(`{"id":"b%d",%s`, i, bodies[i][1:])
	}
	return `{"vms":[` + strings.Join(bodies, ",") + `]}`
}

func TestBatchIsAllOrNothing(t *testing.T) {
	c := start(t)
	c.host("h0", 4, "r")
	c.host("h1", 4, "r")
	c.want(409, "POST /v1/batch", batchOf(cpu(3), cpu(3), cpu(3)), `"vm":"b2"`)
	c.want(200, "GET /v1/stats", "", `"vms":0`, `"used":0`)
	first := c.want(201, "POST /v1/batch", batchOf(cpu(3), cpu(3)))
	if again := c.want(200, "POST /v1/batch", batchOf(cpu(3), cpu(3))); again != first {
		t.Errorf("%s, then %s", first, again)
	}
	c.want(201, "POST /v1/batch", batchOf(cpu(3), cpu(3), cpu(1)))
	c.audit()
}

func TestBatchFindsRoomForAWholeAffinityGroup(t *testing.T) {
	for _, per := range []string{"", "rack"} {
		c := start(t)
		for i := range 30 {
			c.host(fmt.Sprint("h", i), 5, fmt.Sprint("r", i))
		}
		c.host("big", 6, "big")
		member := cpu(2, `"group":{"name":"g","rule":"affinity","per":"`+per+`"}`)
		c.want(201, "POST /v1/batch", batchOf(member, member, member), `("host":"big".*){3}`)
	}
}

func TestDrain(t *testing.T) {
	c := start(t)
	c.host("old", 10, "r0")
	apart := `"group":{"name":"g","rule":"anti-affinity","per":"rack"}`
	c.place("a", cpu(3, apart))
	c.place("b", cpu(2))
	c.place("c", cpu(1, `"group":{"name":"pair","rule":"affinity"}`))
	c.host("new", 6, "r0")

	const moves = `"moves":\[{"vm":"a","from":"old","to":"new"},{"vm":"b","from":"old","to":"new"}\],"stuck":\[{"vm":"c".*affinity`
	c.want(200, "POST /v1/hosts/old/drain", `{"dry_run":true}`, moves)
	c.want(200, "GET /v1/stats", "", `"cordoned":0`, `"moves":0`)
	c.want(200, "POST /v1/hosts/old/drain", "", moves)
	c.want(200, "POST /v1/hosts/old/drain", "", moves)
	c.want(200, "GET /v1/moves?after=a", "", `^{"items":\[{"vm":"b"`)
	c.want(409, "PUT /v1/vms/d", cpu(2), `"failed":{"cordoned":1,"resource:cpu":1}`)
	c.want(409, "DELETE /v1/hosts/new", "")
	c.audit()

	c.want(409, "POST /v1/moves/a/confirm", `{"to":"old"}`)
	for range 2 {
		c.want(200, "POST /v1/moves/a/confirm", `{"to":"new"}`, `"host":"new","resources"`)
		c.want(200, "POST /v1/moves/b/cancel", `{"to":"new"}`, `"host":"old","resources"`)
	}
	c.want(409, "POST /v1/moves/a/cancel", `{"to":"new"}`)
	c.want(409, "POST /v1/moves/b/confirm", `{"to":"new"}`)
	c.want(200, "GET /v1/hosts/old", "", `"used":{"cpu":3}`)
	c.want(200, "GET /v1/hosts/new", "", `"used":{"cpu":3}`)
	c.audit()
}

func TestRebalanceLevelsAndStops(t *testing.T) {
	c := start(t)
	c.want(200, "POST /v1/rebalance", "", `"moves":\[\]`)
	c.host("h0", 16, "r")
	for i := range 16 {
		c.place(fmt.Sprint("vm", i), cpu(1))
	}
	for i := 1; i < 4; i++ {
		c.host(fmt.Sprint("h", i), 16, "r")
	}
	first := parse[Plan](t, c.want(200, "POST /v1/rebalance", `{"max_moves":5}`)).Moves
	rest := parse[Plan](t, c.want(200, "POST /v1/rebalance", `{"max_moves":100}`)).Moves
	if len(first) != 5 || len(rest) != 7 {
		t.Fatalf("%v, then %v", first, rest)
	}
	for _, m := range slices.Concat(first, rest) {
		c.want(200, "POST /v1/moves/"+m.VM+"/confirm", `{"to":"`+m.To+`"}`)
	}
	c.want(200, "GET /v1/stats", "", `"gap":0}`)
	c.want(200, "POST /v1/rebalance", "", `"moves":\[\]`)
	c.audit()
}

func TestPages(t *testing.T) {
	c := start(t)
	c.host("h0", 9, "r")
	for _, id := range []string{"c", "a", "%C3%A9%20%22", "b"} {
		c.place(id, cpu(1))
	}
	c.host("h1", 9, "r")
	c.want(200, "GET /v1/vms?limit=2", "", `^{"items":\[{"id":"a"[^]]*"id":"b"[^]]*\],"next":"b"}`)
	c.want(200, "GET /v1/vms?limit=2&after=b&host=h0", "", `^{"items":\[{"id":"c".*"id":"é \\"".*\]}`)
	c.want(200, "GET /v1/vms?host=h1", "", `{"items":\[\]}`)
	c.want(404, "GET /v1/vms?host=h2", "")
	c.want(200, "GET /v1/hosts?limit=1", "", `"next":"h0"`)
}

func TestBadInputNamesTheField(t *testing.T) {
	c := start(t)
	c.host("h", 8, "r")
	const vm, host = "PUT /v1/vms/a", "PUT /v1/hosts/x"
	for _, bad := range [][3]string{
		{vm, cpu(-1), `"resources.cpu: want a whole number`},
		{vm, cpu(maxAmount + 1), `"resources.cpu`},
		{vm, `{"resources":{"cpu":1e999}}`, "resources.cpu"},
		{vm, `{"resources":{"cpu":0.5}}`, "resources.cpu"},
		{vm, `{"resources":{"cpu":"4"}}`, "resources.cpu"},
		{vm, `{"resources":{"cpu":null,"ram":1}}`, "resources.cpu"},
		{vm, `{"resources":{"cpu":1,"cpu":2}}`, "cpu.* twice"},
		{vm, `{"resources":{"a\tb":1}}`, "resources"},
		{vm, `{"resources":[1]}`, `"resources: want an object`},
		{vm, cpu(0), "resources"},
		{vm, "", "resources"},
		{vm, cpu(1) + "x", "not JSON"},
		{vm, "null", "object"},
		{vm, `{"a":[[[[[[[[[[]]]]]]]]]]}`, "deep"},
		{vm, cpu(1, `"dryrun":true`), "unknown field.*dryrun"},
		{vm, cpu(1, `"dry_run":1`), `"dry_run: want true`},
		{vm, cpu(1, `"requires":{"rack":""}`), "requires.rack"},
		{vm, cpu(1, `"group":{"name":"g","rule":"apart"}`), "group.rule"},
		{vm, cpu(1, `"group":{"name":1}`), `"group.name`},
		{vm, cpu(1, `"group":{"rule":"affinity"}`), "group.name"},
		{vm, cpu(1, `"group":{"name":"g","rule":"anti-affinity","max":0}`), "group.max"},
		{vm, cpu(1, `"group":{"name":"g","rule":"affinity","by":"rack"}`), "unknown field.*by"},
		{vm + "?dry_run=true", cpu(1), "unknown parameter"},
		{vm + strings.Repeat("a", maxName), cpu(1), "id: want"},
		{vm + "%0A", cpu(1), "id:"},
		{vm + "%FF", cpu(1), "id:"},
		{host, `{}`, "capacity"},
		{host, `{"capacity":{"cpu":1},"reserved":{"cpu":2}}`, "reserved.cpu"},
		{host, `{"capacity":{"cpu":1},"overcommit":{"cpus":2}}`, "overcommit.*cpus"},
		{host, `{"capacity":{"cpu":1},"overcommit":{"cpu":0}}`, "overcommit.cpu"},
		{host, `{"capacity":{"cpu":1000000000000},"overcommit":{"cpu":2}}`, "overcommit.cpu"},
		{"POST /v1/batch", batchOf(cpu(1), cpu(-1)), `vms\[1\]: resources.cpu`},
		{"POST /v1/batch", `{"vms":[` + cpu(1, `"id":"a"`) + "," + cpu(1, `"id":"a"`) + `]}`, `vms\[1\].*twice`},
		{"POST /v1/rebalance", `{"max_moves":0}`, "max_moves"},
		{"POST /v1/moves/a/confirm", "", "to:"},
		{"DELETE /v1/hosts/h", `{"dry_run":true}`, "unknown field"},
		{"GET /v1/vms?limit=1001", "", "limit"},
	} {
		c.want(400, bad[0], bad[1], bad[2])
	}
	c.want(413, vm, strings.Repeat(" ", maxBody+1), "body is over")
	c.want(405, "POST /v1/vms/a", "", "PUT, GET, DELETE")
	c.want(404, "GET /v2", "", `"not_found"`)
	c.want(200, "GET /v1/stats", "", `"hosts":1,"cordoned":0,"vms":0`)
}

func TestResourceNamesAreLimitedAndReused(t *testing.T) {
	c := start(t)
	for i := range maxResourceNames {
		c.want(201, fmt.Sprint("PUT /v1/hosts/h", i), fmt.Sprintf(`{"capacity":{"r%d":1}}`, i))
	}
	c.want(422, "PUT /v1/hosts/new", `{"capacity":{"cpu":1}}`, "resource names")
	c.want(204, "DELETE /v1/hosts/h7", "")
	c.host("new", 1, "r")
	c.want(201, "PUT /v1/vms/a", cpu(1), `"host":"new"`)
}

func TestGuard(t *testing.T) {
	url := redistest.Start(t).URL()
	c := startWith(t, Options{Redis: url, Token: "secret"})
	for _, rt := range api {
		c.want(401, rt.pattern, "", TokenVariable)
	}
	for pattern := range c.server.open() {
		c.want(200, pattern, "")
	}
	if status, text := c.do("GET /v1/stats", "", "Authorization", "Bearer secret"); status != 200 {
		t.Error(status, text)
	}
	if status, text := join(t, url).do("POST /v1/rebalance", "", "Sec-Fetch-Site", "cross-site"); status != 403 {
		t.Error(status, text)
	}
}

func TestANewAffinityGroupGoesWhereItsLabelsHaveRoom(t *testing.T) {
	c := start(t)
	host := func(name, rack, disk string, cpu int) {
		c.want(201, "PUT /v1/hosts/"+name, fmt.Sprintf(`{"capacity":{"cpu":%d},"labels":{"rack":%q,"disk":%q}}`, cpu, rack, disk))
	}
	host("only", "roomy", "ssd", 8)
	c.place("busy", cpu(4))
	for i := range 8 {
		rack := fmt.Sprint("r", i)
		host(rack+"-ssd", rack, "ssd", 2)
		host(rack+"-hdd", rack, "hdd", 64)
	}
	const ssd = `"requires":{"disk":"ssd"}`
	const inRack, onHost = `"group":{"name":"g","rule":"affinity","per":"rack"}`, `"group":{"name":"g","rule":"affinity"}`
	for _, vms := range [][]string{
		{cpu(2, inRack, ssd), cpu(2, inRack, ssd)},
		{cpu(2, onHost), cpu(2, onHost, ssd)},
	} {
		c.want(200, "POST /v1/batch", `{"dry_run":true,`+batchOf(vms...)[1:], `"only".*"only"`)
	}
}
