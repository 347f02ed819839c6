//nolint:thelper // These are whole tests, whose failures should name their own lines.
package sdks

import (
	"testing"

	"github.com/allotproxy/allot/e2e/internal/harness"
)

func (r rig) spentMonth(t *testing.T, tariff tariff, sdk string) {
	account := r.Plane.NewAccount(t, tariff.plan, tariff.small)
	r.ask(t, sdk, account, prompt{}.long())
	wantRefusal(t, sdk, r.begin(t, sdk, account, prompt{})(), "[429]", "RateLimitError", tariff.spent[sdk])
	r.Plane.AwaitUsed(t, account.ID, tariff.limit, tariff.owed(r.served(t, account, 1)...).String())
}

func (r rig) refusedModels(t *testing.T, sdk string) {
	account := r.Plane.NewAccount(t, "trial")
	notFound, notInPlan, why := "model_not_found", "model_not_in_plan", "The trial does not include this model."
	if sdk == anthropic {
		notFound, notInPlan, why = "not_found_error", "permission_error", "Your plan or this key does not include this model."
	}
	for _, stream := range []bool{false, true} {
		unknown := r.begin(t, sdk, account, prompt{model: "no-such-model", stream: stream})()
		harness.Must(t, harness.Equal("the message", wantRefusal(t, sdk, unknown, "[404]", "NotFoundError", notFound), "There is no such model."))
		dear := r.begin(t, sdk, account, prompt{model: "cedar-max", stream: stream})()
		harness.Must(t, harness.Equal("the message", wantRefusal(t, sdk, dear, "[403]", "PermissionDeniedError", notInPlan), why))
	}
	r.ask(t, sdk, account, prompt{})
	r.Plane.AwaitUsed(t, account.ID, "usd", dollarTariff.owed(r.served(t, account, 1)...).String())
}

// wantRefusal requires an error in the SDK's own shape, and gives its message.
func wantRefusal(t *testing.T, sdk string, got result, statuses, class, kind string) string {
	t.Helper()
	// OpenAI's SDK has already taken the error out of its envelope.
	detail := got.Error.Body
	if sdk == anthropic {
		if id, _ := detail["request_id"].(string); detail["type"] != "error" || id == "" {
			t.Errorf("the envelope is not Anthropic's: %v", detail)
		}
		detail, _ = detail["error"].(object)
	}
	message, _ := detail["message"].(string)
	if got.statuses() != statuses || got.Error.Class != class || detail["type"] != kind || message == "" {
		t.Fatalf("got %+v, want %s and %s of type %s", got, statuses, class, kind)
	}
	return message
}
