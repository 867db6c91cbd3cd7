// Package clients tests a pool with real Redis clients and job queues, at their default settings.
// The tests need Python and Node.js, so they are behind the build tag "clients": run make clients.
package clients
