package policy

import (
	"maps"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
)

func page(t *testing.T, name string) string {
	t.Helper()
	text, err := os.ReadFile("../../../docs/" + name)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

var yamlBlock = regexp.MustCompile("(?s)```ya?ml\n(.*?)```")

// complete adds to an example the required sections that it leaves out.
func complete(example string) string {
	for _, section := range []string{
		"version: 1",
		"limits: {units: {quota: month, max: 100}, per_minute: {bucket: 1m, max: 60}, jobs: {gauge: true, max: 4}}",
		"plans: {free: {}}",
	} {
		if key, _, _ := strings.Cut(section, " "); !strings.Contains("\n"+example, "\n"+key) {
			example += section + "\n"
		}
	}
	return example
}

func TestExamplesInTheDocsLoad(t *testing.T) {
	count := 0
	for _, name := range []string{"policy.md", "callers.md", "credits.md", "webhooks.md", "responses.md", "expressions.md"} {
		for _, block := range yamlBlock.FindAllStringSubmatch(page(t, name), -1) {
			count++
			if _, err := Load(name, []byte(complete(block[1]))); err != nil {
				t.Errorf("%v\nin\n%s", err, block[1])
			}
		}
	}
	if count == 0 {
		t.Error("no example was found")
	}
}

func TestEveryWordOfAPolicyIsDocumented(t *testing.T) {
	words := slices.Concat(
		policyKeys, identityKeys, apiKeyKeys, jwtKeys, upstreamKeys, dashboardKeys, limitKeys, overageKeys, ruleKeys, chargeKeys,
		requirementKeys, setFieldKeys, routeResponsesKeys, hostsKeys, tierKeys, alertKeys,
		responsesKeys, headerSetKeys, refusalKeys, causeKeys, accessWords, periodWords, showWords,
		[]string{extendsKey, commonRuleKey, defaultRuleKey},
		slices.Concat(slices.Collect(maps.Values(formats))...),
	)
	for _, p := range presets {
		words = append(words, p.name)
	}
	for _, p := range placeholders {
		words = append(words, "{"+p.name+"}")
	}
	reference := page(t, "policy.md") + page(t, "callers.md") + page(t, "credits.md") + page(t, "webhooks.md") + page(t, "responses.md")
	for _, word := range words {
		if !strings.Contains(reference, "`"+word+"`") && !strings.Contains(reference, "`"+word+": ") {
			t.Errorf("%s is not documented", word)
		}
	}
}
