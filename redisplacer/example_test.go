package redisplacer_test

import (
	"context"
	"fmt"
	"log"

	"github.com/redis/go-redis/v9"

	"github.com/ideaproxy/ideaproxy/redisplacer"
)

func Example() {
	ctx := context.Background()
	client := redis.NewClient(&redis.Options{Addr: "localhost:6379"})
	defer client.Close()

	p, err := redisplacer.Open(ctx, client, redisplacer.Options{Name: "sessions", Processes: 3})
	if err != nil {
		log.Print(err)
		return
	}
	for _, node := range []string{"a", "b", "c"} {
		if err := p.Add(ctx, node, 1); err != nil {
			log.Print(err)
			return
		}
	}
	fmt.Println(p.GetN(ctx, "user:42", 2))
}
