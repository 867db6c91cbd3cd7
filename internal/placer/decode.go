package placer

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"reflect"
	"slices"
	"strings"
)

// withBody returns a route's handler that decodes the request's body for handle.
func withBody[Body any](handle func(*call, Body) error) func(*call) error {
	return func(c *call) error {
		body, err := decode[Body](c.r)
		if err != nil {
			return err
		}
		return handle(c, body)
	}
}

// decode reads a request's body. An empty one stands for {}.
func decode[Body any](r *http.Request) (body Body, err error) {
	text, err := io.ReadAll(io.LimitReader(r.Body, maxBody+1))
	if len(text) > maxBody {
		return body, refuse(http.StatusRequestEntityTooLarge, "the body is over %d bytes", maxBody)
	} else if err != nil {
		return body, invalid(fmt.Errorf("the body: %w", err))
	}
	text = bytes.TrimSpace(bytes.TrimPrefix(text, []byte("\ufeff")))
	if len(text) == 0 {
		return body, nil
	}
	if err := json.Unmarshal(text, new(json.RawMessage)); err != nil {
		return body, invalid(fmt.Errorf("the body is not JSON in UTF-8: %w", err))
	}
	if text[0] != '{' {
		return body, invalid(errors.New("the body must be a JSON object"))
	}
	tokens := json.NewDecoder(bytes.NewReader(text))
	tokens.UseNumber()
	if err := checkShape(tokens, maxDepth); err != nil {
		return body, invalid(err)
	}
	return body, invalid(explain(unmarshalStrictly(text, &body)))
}

// checkShape refuses a field given twice, of which encoding/json would drop one.
func checkShape(tokens *json.Decoder, depth int) error {
	open, err := tokens.Token()
	if _, nested := open.(json.Delim); !nested {
		return err
	}
	if depth == 0 {
		return fmt.Errorf("the body nests over %d deep", maxDepth)
	}
	seen := map[json.Token]bool{}
	for tokens.More() {
		if open == json.Delim('{') {
			name, _ := tokens.Token() // the text is valid
			if seen[name] {
				return fmt.Errorf("the field %.128q is given twice", name)
			}
			seen[name] = true
		}
		if err := checkShape(tokens, depth-1); err != nil {
			return err
		}
	}
	_, err = tokens.Token()
	return err
}

func unmarshalStrictly[Value any](text []byte, value *Value) error {
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.DisallowUnknownFields()
	return decoder.Decode(value)
}

// embedded are the Go types that encoding/json puts in a field's path.
var embedded = strings.NewReplacer("VMSpec.", "", "HostSpec.", "", "plain.", "", "dryRun.", "")

// wanted says in JSON's terms what a kind of field takes.
var wanted = map[reflect.Kind]string{
	reflect.Int64:   fmt.Sprint("a whole number from 0 to ", int64(maxAmount)),
	reflect.Int:     "a whole number",
	reflect.Float64: "a number",
	reflect.String:  "a string",
	reflect.Bool:    "true or false",
	reflect.Slice:   "an array",
}

// explain words an error of encoding/json for one who does not know Go.
func explain(err error) error {
	wrong, ok := errors.AsType[*json.UnmarshalTypeError](err)
	switch {
	case err == nil:
		return nil
	case !ok:
		return fmt.Errorf("%.200s", strings.TrimPrefix(err.Error(), "json: "))
	}
	want := cmp.Or(wanted[wrong.Type.Kind()], "an object")
	if wrong.Field == "" {
		return fmt.Errorf("want %s, not %.40s", want, wrong.Value)
	}
	return fmt.Errorf("%.200s: want %s, not %.40s", embedded.Replace(wrong.Field), want, wrong.Value)
}

// checkQuery is strict, since a ?dry_run=true that went unnoticed would be a real run.
func checkQuery(r *http.Request, known []string) error {
	query, err := url.ParseQuery(r.URL.RawQuery)
	if err != nil {
		return invalid(fmt.Errorf("query: %w", err))
	}
	for name, values := range query {
		if !slices.Contains(known, name) {
			return invalid(fmt.Errorf("unknown parameter %.40q", name))
		}
		if len(values) > 1 {
			return invalid(fmt.Errorf("the parameter %q is given twice", name))
		}
	}
	return nil
}
