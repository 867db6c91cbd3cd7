package router_test

import (
	"fmt"
	"log"

	"github.com/ideaproxy/ideaproxy/router"
)

func Example() {
	r, err := router.New([]float64{1, 1, 2}, router.Options{})
	if err != nil {
		log.Fatal(err)
	}
	where := make(map[uint64]int)
	for key := range uint64(4000) {
		if p, ok := r.Place(key, 1); ok {
			where[key] = p.Node
		}
	}
	fmt.Println(len(where), "keys:", r.Load(0), r.Load(1), r.Load(2))
	// Output: 4000 keys: 1000 1000 2000
}
