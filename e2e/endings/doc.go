// Package endings tests what a call is charged for each way in which it can end, and in
// each format, against an upstream that every case scripts for itself.
package endings
