package placer

import (
	"bytes"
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

// decode reads a request's body. An empty one stands for {}.
func decode[Body any](w http.ResponseWriter, r *http.Request) (body Body, err error) {
	text, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxBody))
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		return body, refuse(http.StatusRequestEntityTooLarge, "the body is over %d bytes", maxBody)
	} else if err != nil {
		return body, invalid(fmt.Errorf("the body: %w", err))
	}
	if text = bytes.TrimSpace(bytes.TrimPrefix(text, []byte("\ufeff"))); len(text) == 0 {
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

// explain words an error of encoding/json for one who does not know Go.
func explain(err error) error {
	wrong, ok := errors.AsType[*json.UnmarshalTypeError](err)
	switch {
	case err == nil:
		return nil
	case !ok:
		return fmt.Errorf("%.200s", strings.TrimPrefix(err.Error(), "json: "))
	}
	want := "an object"
	switch wrong.Type.Kind() {
	case reflect.Int64:
		want = fmt.Sprint("a whole number from 0 to ", int64(maxAmount))
	case reflect.Int:
		want = "a whole number"
	case reflect.Float64:
		want = "a number"
	case reflect.String:
		want = "a string"
	case reflect.Bool:
		want = "true or false"
	case reflect.Slice:
		want = "an array"
	}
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
