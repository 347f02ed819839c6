package main

import (
	"bufio"
	"bytes"
	"net"
	"strconv"
	"sync/atomic"
)

// upstream answers every request alike. net/http would cost as much
// CPU as the filter does, on cores that they share.
type upstream struct {
	net.Listener
	served   atomic.Int64
	response []byte
}

func startUpstream(response []byte) (*upstream, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	u := &upstream{Listener: listener, response: response}
	go func() {
		for {
			connection, err := listener.Accept()
			if err != nil {
				return
			}
			go u.serve(connection)
		}
	}()
	return u, nil
}

func (u *upstream) serve(connection net.Conn) {
	defer connection.Close()
	in, length := bufio.NewReaderSize(connection, 64<<10), 0
	for {
		line, err := in.ReadSlice('\n')
		if err != nil {
			return
		}
		line = bytes.TrimSpace(line)
		if value, ok := bytes.CutPrefix(line, []byte("content-length: ")); ok {
			length, _ = strconv.Atoi(string(value)) // Envoy has checked it.
		}
		if len(line) > 0 {
			continue
		}
		u.served.Add(1)
		if _, err := in.Discard(length); err != nil {
			return
		}
		if _, err := connection.Write(u.response); err != nil {
			return
		}
		length = 0
	}
}
