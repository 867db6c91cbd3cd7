package placer

import (
	"fmt"
	"strconv"

	"github.com/google/btree"
)

const defaultPage = 100

// Page is part of a list, in order of name. Next, if set, is the "after" of the next page.
type Page[Item Host | VM | Move] struct {
	Items []Item `json:"items"`
	Next  string `json:"next,omitempty"`
}

// list answers with a page of the names, each turned into an item.
func list[Item Host | VM | Move](c *call, names func(*fleet) (*index, error), item func(*fleet, string) Item) error {
	query := c.r.URL.Query()
	after, limit := query.Get("after"), defaultPage
	if query.Has("limit") {
		limit, _ = strconv.Atoi(query.Get("limit")) // text that is not a number gives 0
		if limit < 1 || limit > maxPage {
			return invalid(fmt.Errorf("limit: want 1 to %d, not %.40q", maxPage, query.Get("limit")))
		}
	}
	return answer(c, false, func(t *txn) (Page[Item], error) {
		page := Page[Item]{Items: []Item{}}
		tree, err := names(t.fleet)
		if err != nil {
			return page, err
		}
		last := ""
		tree.AscendGreaterOrEqual(after+"\x00", func(name string) bool {
			if len(page.Items) == limit {
				page.Next = last
				return false
			}
			page.Items = append(page.Items, item(t.fleet, name))
			last = name
			return true
		})
		return page, nil
	})
}

func listHosts(c *call) error {
	return list(c, func(f *fleet) (*index, error) { return f.hostNames, nil },
		func(f *fleet, name string) Host { return f.hosts[name].view() })
}

func listMoves(c *call) error {
	return list(c, func(f *fleet) (*index, error) { return f.moving, nil },
		func(f *fleet, id string) Move { return f.vms[id].move() })
}

func listVMs(c *call) error {
	query := c.r.URL.Query()
	return list(c, func(f *fleet) (*index, error) {
		if !query.Has("host") {
			return f.vmIDs, nil
		}
		h, err := f.findHost(query.Get("host"))
		if err != nil {
			return nil, err
		}
		ids := newIndex()
		for id := range h.vms {
			ids.ReplaceOrInsert(id)
		}
		return ids, nil
	}, func(f *fleet, id string) VM { return f.vms[id].view() })
}

// index is a set of names in order.
type index = btree.BTreeG[string]

func newIndex() *index { return btree.NewOrderedG[string](32) }
