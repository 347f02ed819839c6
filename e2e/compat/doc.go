// Package compat checks today's code against the last release: that programs
// written for the release keep working, and that what it stored opens whole.
//
// No expected answer is kept in a file. The tests build the release, and ask it.
package compat
