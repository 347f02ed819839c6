//nolint:thelper // These are whole tests, whose failures should name their own lines.
package scenarios

import (
	"bufio"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"testing"

	"github.com/allotproxy/allot/e2e/internal/harness"
)

const (
	chat = "POST /v1/chat/completions"
	// streamedChat reserves 301 tokens, and costs 45.
	streamedChat = `{"messages": [{"content": "Say something"}], "max_tokens": 100, "stream": true}`
)

func streamInProgress(t *testing.T, system *harness.System) {
	account := system.Plane.NewAccount(t, "free", "tokens=500")
	client := system.Proxy.Client(account)
	response, err := client.Open(t.Context(), chat, strings.NewReader(streamedChat), "Demo-Split: prompt_tokens", "Demo-Hold-Rest: "+account.ID)
	harness.Must(t, err)
	defer response.Body.Close()

	// The upstream has not finished, so this can only have been passed on as it came.
	events := bufio.NewReader(response.Body)
	first, err := events.ReadString('\n')
	harness.Must(t, err)
	if !strings.Contains(first, `"role":"assistant"`) {
		t.Fatalf("the first event is %q", first)
	}
	client.Want(t, http.StatusTooManyRequests, chat, streamedChat)

	system.API.Release(account.ID)
	rest, err := io.ReadAll(events)
	harness.Must(t, err)
	system.Plane.AwaitUsed(t, account.ID, "tokens", "45")
	whole := client.Want(t, http.StatusOK, chat, streamedChat)
	harness.Must(t, harness.Equal("the stream", first+string(rest), whole.Body))
}

func streamCutShort(t *testing.T, system *harness.System) {
	account := system.Plane.NewAccount(t, "free")
	response, err := system.Proxy.Client(account).Try(t.Context(), chat, strings.NewReader(streamedChat), "Demo-Split-After: 5", "Demo-Drop: rest")
	if err == nil {
		t.Fatalf("the client was not told that the stream broke: %v", response)
	}
	// So short a request is taken for one token, and each of the five events is one of output.
	system.Plane.AwaitUsed(t, account.ID, "tokens", "16")
}

func uploadCutOff(t *testing.T, system *harness.System) {
	const balanceKB, chunkKB = 100, 10
	account := system.Plane.NewAccount(t, "standard", "kilobytes="+strconv.Itoa(balanceKB))
	client := system.Proxy.Client(account)
	body, sender := io.Pipe()
	defer sender.Close()
	answered := make(chan harness.Response, 1)
	go func() {
		response, _ := client.Try(t.Context(), "POST /upload", body) // A failure leaves the status zero.
		answered <- response
	}()
	uploaded := func() (bytes int64) {
		for _, request := range system.API.Received(account.ID) {
			bytes += request.BodyBytes
		}
		return bytes
	}

	// Each chunk reaches the upstream before the next is sent, so none is buffered.
	chunk := make([]byte, chunkKB*1000)
	for sentKB := chunkKB; sentKB <= balanceKB; sentKB += chunkKB {
		_, err := sender.Write(chunk)
		harness.Must(t, err)
		harness.Eventually(t, func() error { return harness.Equal("the upstream's byte count", uploaded(), int64(sentKB*1000)) })
	}
	_, err := sender.Write(chunk)
	harness.Must(t, err)
	harness.Must(t, harness.Equal("the status", (<-answered).Status, http.StatusTooManyRequests))
	harness.Eventually(t, func() error {
		if request := system.API.Received(account.ID)[0]; !request.Done || request.Whole || request.BodyBytes != balanceKB*1000 {
			return fmt.Errorf("the upstream has %+v", request)
		}
		return nil
	})
	system.Plane.AwaitUsed(t, account.ID, "kilobytes", strconv.Itoa(balanceKB))
}
