package router_test

import (
	"fmt"
	"log"

	"github.com/redis/go-redis/v9"

	"github.com/ideaproxy/ideaproxy/router"
)

func ExampleRouter() {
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

func ExamplePlacer() {
	var p router.Placer
	for _, node := range []string{"a", "b", "c"} {
		if err := p.Add(node, 1); err != nil {
			log.Fatal(err)
		}
	}
	for i := range 3000 {
		if _, err := p.Get(fmt.Sprint("user:", i)); err != nil {
			log.Fatal(err)
		}
	}
	fmt.Println(p.Loads())

	replicas, _ := p.GetN("user:7", 2)
	p.Remove(replicas[0])
	node, _ := p.Get("user:7")
	fmt.Println("the second replica took over:", node == replicas[1])
	p.Release("user:7")
	// Output:
	// map[a:1000 b:1000 c:1000]
	// the second replica took over: true
}

func ExampleTable() {
	here, there := router.NewTable([]string{"a", "b", "c"}), router.NewTable([]string{"c", "a", "b"})
	fmt.Println(here.Get("user:42") == there.Get("user:42"))
	// Output: true
}

func ExampleTable_goRedisRing() {
	ring := redis.NewRing(&redis.RingOptions{
		Addrs:             map[string]string{"a": "localhost:6381", "b": "localhost:6382"},
		NewConsistentHash: func(shards []string) redis.ConsistentHash { return router.NewTable(shards) },
	})
	defer ring.Close()
}

func ExampleVector() {
	hosts, err := router.NewVector(router.LargestShare, router.Options{})
	if err != nil {
		log.Fatal(err)
	}
	small, large := hosts.Add([]float64{16, 64}), hosts.Add([]float64{64, 256}) // cores, GiB
	for vm := range uint64(10) {
		if _, ok := hosts.Place(vm, []float64{4, 8}, nil); !ok {
			log.Fatal("no room")
		}
	}
	fmt.Println(hosts.Load(small), hosts.Load(large))
	// Output: 0.5 0.5
}

func ExampleRouter_PlaceParallel() {
	r, err := router.New([]float64{1, 1}, router.Options{})
	if err != nil {
		log.Fatal(err)
	}
	placements, _ := r.PlaceParallel([]uint64{1, 2, 3, 4}, 1)
	fmt.Println(len(placements), "keys:", r.Load(0), r.Load(1))
	// Output: 4 keys: 2 2
}
