package placer

import (
	"maps"
	"path"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"
)

type description struct {
	Paths      map[string]map[string]yaml.Node
	Components struct {
		Parameters, Responses map[string]yaml.Node
		Schemas               map[string]struct{ Properties map[string]yaml.Node }
	}
}

func readOpenAPI(t *testing.T) (d description) {
	if err := yaml.Unmarshal(openAPI, &d); err != nil {
		t.Fatal(err)
	}
	return d
}

func TestOpenAPIHasTheRoutes(t *testing.T) {
	served, described := map[string]string{}, map[string]string{}
	for _, rt := range api {
		served[rt.pattern] = strings.Join(rt.query, " ")
	}
	for pattern := range (&Server{engine: &engine{metrics: newMetrics()}}).open() {
		served[pattern] = ""
	}
	for route, methods := range readOpenAPI(t).Paths {
		delete(methods, "parameters")
		for method, node := range methods {
			var operation struct{ Parameters []map[string]string }
			if err := node.Decode(&operation); err != nil {
				t.Fatal(err)
			}
			var query []string
			for _, parameter := range operation.Parameters {
				query = append(query, path.Base(parameter["$ref"]))
			}
			described[strings.ToUpper(method)+" "+route] = strings.Join(query, " ")
		}
	}
	if !maps.Equal(served, described) {
		t.Errorf("served:    %q\ndescribed: %q", served, described)
	}
}

func TestOpenAPIHasTheFields(t *testing.T) {
	c := readOpenAPI(t).Components
	for schema, value := range map[string]any{
		"HostSpec": HostSpec{}, "Host": Host{}, "Group": Group{}, "VMRequest": vmRequest{}, "VM": VM{},
		"BatchItem": Request{}, "BatchRequest": batchRequest{}, "Batch": Batch{}, "DrainRequest": dryRun{},
		"RebalanceRequest": rebalanceRequest{}, "MoveRequest": moveRequest{}, "Move": Move{}, "Stuck": Stuck{},
		"Plan": Plan{}, "HostPage": Page[Host]{}, "VMPage": Page[VM]{}, "MovePage": Page[Move]{},
		"ResourceStats": ResourceStats{}, "Stats": Stats{}, "Failure": Failure{},
	} {
		var fields []string
		for _, field := range reflect.VisibleFields(reflect.TypeOf(value)) {
			if name, _, _ := strings.Cut(field.Tag.Get("json"), ","); name != "" {
				fields = append(fields, name)
			}
		}
		slices.Sort(fields)
		if described := slices.Sorted(maps.Keys(c.Schemas[schema].Properties)); !slices.Equal(fields, described) {
			t.Errorf("%s has %v, and is described with %v", schema, fields, described)
		}
	}
	for _, ref := range regexp.MustCompile(`#/components/(\w+)/(\w+)`).FindAllStringSubmatch(string(openAPI), -1) {
		found := map[string]bool{}
		_, found["schemas"] = c.Schemas[ref[2]]
		_, found["parameters"] = c.Parameters[ref[2]]
		_, found["responses"] = c.Responses[ref[2]]
		if !found[ref[1]] {
			t.Errorf("%s leads nowhere", ref[0])
		}
	}
}
