// Package admission holds the rules that decide a request. It does no I/O and
// reads no clock: costs and counters go in, and a verdict and meters come out.
// The filter and `allot explain` both run it, each with counters of its own.
//
// A Request goes through these steps, and each has a file:
//
//	Route        route.go    finds the route, and who may call it
//	CheckIP      check.go    lists the per-IP limits, which come before the caller is known
//	Identified   request.go  follows the setting of Caller
//	Price        price.go    works out the costs
//	CheckAll     check.go    lists the counters that the request touches
//	Decide       verdict.go  gives each of them a verdict
//	Refusal      refusal.go  says why the request cannot be forwarded, if so
//	ReadMeters   meters.go   gives the figures that a response shows
//	Ending       ending.go   says what a reservation comes to, once the response is known
//
// Large results are written in place and not returned, because copying a struct is slow in Wasm.
package admission
