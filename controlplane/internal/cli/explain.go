package cli

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/allotproxy/allot/controlplane/internal/explain"
)

// maxExplainedBody is above the largest body that a policy can price.
const maxExplainedBody = 256 << 20

type explainFlags struct {
	policyFile, body, responseBody string
	headers, responseHeaders       []string
	input                          explain.Input
}

func (a *app) explainCommand() *cobra.Command {
	var f explainFlags
	cmd := &cobra.Command{
		Use:   "explain [METHOD] PATH",
		Short: "Show, offline, what a request costs under a policy",
		Example: `  allot explain --policy policy.yaml /v1/geocode/search?q=berlin
  allot explain --policy policy.yaml --plan scale POST /v1/matrix -d '{"sources":[1,2],"targets":[3]}'`,
		Args: cobra.MaximumNArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 {
				return misuse(cmd, errors.New("missing PATH"))
			}
			return a.explain(f, args)
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&f.policyFile, "policy", "policy.yaml", "the policy `FILE`")
	flags.StringVar(&f.input.Plan, "plan", "", "the caller's `PLAN` (default the policy's first)")
	flags.StringArrayVarP(&f.headers, "header", "H", nil, "a request header, as `'NAME: VALUE'` (repeatable)")
	flags.StringVarP(&f.body, "body", "d", "", "the request's `BODY`, or @FILE, or @- for standard input; the method is then POST unless given")
	flags.IntVar(&f.input.Status, "status", 200, "the upstream's status")
	flags.StringArrayVar(&f.responseHeaders, "response-header", nil, "an upstream header, as `'NAME: VALUE'` (repeatable)")
	flags.StringVar(&f.responseBody, "response-body", "", "the upstream's `BODY`, or @FILE")
	flags.StringVar(&f.input.Ending, "ending", "completed", "how the call ends after that body: completed, client_left or upstream_failed")
	flags.BoolVar(&f.input.NoResponse, "no-response", false, "have the client leave before the response begins")
	flags.BoolVar(&f.input.Stranger, "no-key", false, "call without a credential, on a route where that is optional")
	flags.Var(pairsFlag{(*map[string]string)(&f.input.Claims)}, "claim", "a claim of the caller's JWT (repeatable)")
	flags.Var(pairsFlag{&f.input.Labels}, "label", "a label of the caller's key (repeatable)")
	return cmd
}

func (a *app) explain(f explainFlags, args []string) error {
	compiled, err := loadPolicy(f.policyFile)
	if err != nil {
		return err
	}
	in := f.input
	if in.Target = args[len(args)-1]; len(args) == 2 {
		in.Method = args[0]
	} else if f.body != "" {
		in.Method = "POST"
	}
	if in.Headers, in.Body, err = a.message(f.headers, f.body); err != nil {
		return err
	}
	if f.body != "" && !slices.ContainsFunc(in.Headers, func(header [2]string) bool { return strings.EqualFold(header[0], "content-type") }) {
		in.Headers = append(in.Headers, [2]string{"content-type", "application/x-www-form-urlencoded"}) // As curl's -d does.
	}
	if in.ResponseHeaders, in.ResponseBody, err = a.message(f.responseHeaders, f.responseBody); err != nil {
		return err
	}
	explanation, err := explain.Explain(compiled, in)
	if err != nil {
		return err
	}
	if a.json {
		return a.printJSON(explanation)
	}
	return writeLines(a.Stdout, strings.TrimSuffix(explanation.String(), "\n"))
}

// message reads headers and a body as curl takes them.
func (a *app) message(lines []string, text string) (headers [][2]string, body []byte, err error) {
	for _, line := range lines {
		name, value, ok := strings.Cut(line, ":")
		if !ok || name == "" {
			return nil, nil, fmt.Errorf("header %q is not of the form 'NAME: VALUE'", line)
		}
		headers = append(headers, [2]string{strings.TrimSpace(name), strings.TrimSpace(value)})
	}
	path, inFile := strings.CutPrefix(text, "@")
	if !inFile {
		return headers, []byte(text), nil
	}
	if body, err = a.readFile(path, maxExplainedBody); len(body) > maxExplainedBody {
		err = fmt.Errorf("%s is larger than %d MiB: give its size as a Content-Length header instead", path, maxExplainedBody>>20)
	}
	return headers, body, err
}
