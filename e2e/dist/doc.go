// Package dist tests Allot as it is shipped: the archives, the image, an install from
// a clone, the examples for Kubernetes and Prometheus, older Envoys, and clients that others wrote.
package dist
