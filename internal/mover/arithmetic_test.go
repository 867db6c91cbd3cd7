package mover

import "testing"

func TestTargetsOfHugeWeightsAndLoads(t *testing.T) {
	shares := []Share{{Load: 8e9, weight: 1<<31 - 1}, {weight: 1<<31 - 1}, {weight: 1<<31 - 1}, {weight: 1<<31 - 1}}
	if setTargets(shares); shares[0].Target != 2e9 || shares[3].Target != 2e9 {
		t.Errorf("%+v", shares)
	}
}
