package placer

import (
	"fmt"
	"net/http"
)

// Failure is the body of every error.
type Failure struct {
	Text string `json:"error"`
	Code string `json:"code"`
	// With the code no_host: the VM, and how many hosts failed on each resource or rule.
	VM     string         `json:"vm,omitempty"`
	Failed map[string]int `json:"failed,omitempty"`

	status int
}

func (f *Failure) Error() string { return f.Text }

const codeNoHost = "no_host"

var codes = map[int]string{
	http.StatusBadRequest:            "invalid",
	http.StatusUnauthorized:          "denied",
	http.StatusForbidden:             "denied",
	http.StatusNotFound:              "not_found",
	http.StatusMethodNotAllowed:      "invalid",
	http.StatusConflict:              "conflict",
	http.StatusRequestEntityTooLarge: "limit",
	http.StatusUnprocessableEntity:   "limit",
	http.StatusServiceUnavailable:    "unavailable",
}

func refuse(status int, format string, args ...any) *Failure {
	return &Failure{Text: fmt.Sprintf(format, args...), Code: codes[status], status: status}
}

// invalid makes err, if there is one, a 400.
func invalid(err error) error {
	if err == nil {
		return nil
	}
	return refuse(http.StatusBadRequest, "%v", err)
}
