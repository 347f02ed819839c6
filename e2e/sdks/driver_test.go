package sdks

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/allotproxy/allot/e2e/internal/harness"
	"github.com/allotproxy/allot/internal/testserver"
)

// callPatience ends a call whose SDK has gone to sleep for long. It is no measure of speed.
const callPatience = time.Minute

type object = map[string]any

// driver is e2e/clients/sdks/driver.py, running.
type driver struct{ harness.Client }

func startDriver(t *testing.T) *driver {
	t.Helper()
	libraries := harness.Path(".tools/clients/python")
	for _, sdk := range []string{"openai", "anthropic", "grpc"} {
		testserver.Need(t, "run e2e/clients/install.sh", libraries+"/"+sdk)
	}
	// Looking at the scripts tells `go test` that its cached results depend on them.
	_, err := os.ReadDir(harness.Path("e2e/clients/sdks"))
	harness.Must(t, err)

	command := exec.CommandContext(t.Context(), testserver.Need(t, "install it", "python3"), harness.Path("e2e/clients/sdks/driver.py"))
	// The rest of the environment could give an SDK a real key or an HTTP proxy.
	command.Env = []string{"PYTHONPATH=" + libraries, "PATH=" + os.Getenv("PATH"), "HOME=" + t.TempDir()}
	command.Stderr = t.Output()
	_, err = command.StdinPipe() // It closes if this process dies, which ends the driver.
	harness.Must(t, err)
	output, err := command.StdoutPipe()
	harness.Must(t, err)
	harness.Must(t, command.Start())
	t.Cleanup(func() { _ = command.Wait() }) // The test's context has killed it.
	port, err := bufio.NewReader(output).ReadString('\n')
	if err != nil {
		t.Fatalf("the driver did not start: %v", err)
	}
	return &driver{harness.Client{URL: "http://127.0.0.1:" + strings.TrimSpace(port), HTTP: http.DefaultClient}}
}

// call runs one of the driver's functions, and reads its report.
func (d *driver) call(ctx context.Context, function string, arguments object, report any) error {
	ctx, cancel := context.WithTimeout(ctx, callPatience)
	defer cancel()
	body, err := json.Marshal(arguments)
	if err != nil {
		return err
	}
	response, err := d.Try(ctx, "POST /"+function, bytes.NewReader(body))
	if err != nil {
		return err
	}
	if response.Status != http.StatusOK {
		return fmt.Errorf("%s raised:\n%s", function, response.Body)
	}
	return json.Unmarshal([]byte(response.Body), report)
}
