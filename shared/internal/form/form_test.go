package form

import (
	"bytes"
	"fmt"
	"io"
	"mime/multipart"
	"net/url"
	"strings"
	"testing"
)

const label = "multipart/form-data; boundary=edge"

func describe(fields []Field, err error) string {
	if err != nil {
		return err.Error()
	}
	var parts []string
	for _, f := range fields {
		switch {
		case f.Problem != "":
			parts = append(parts, f.Name+" "+f.Problem)
		case f.File:
			parts = append(parts, f.Name+" is a file")
		default:
			parts = append(parts, f.Name+"="+f.Value())
		}
	}
	return strings.Join(parts, "|")
}

// parts makes a body of parts, whose lines are joined as HTTP joins them.
func parts(list ...string) string {
	return strings.ReplaceAll("--edge\n"+strings.Join(list, "\n--edge\n")+"\n--edge--\n", "\n", "\r\n")
}

const named = "Content-Disposition: form-data; "

var multipartCases = map[string]string{
	parts(named+"name=\"model\"\n\nbig", named+"name=n\nContent-Type: text/plain; charset=UTF-8\n\n"): "model=big|n=",
	parts(named + `name="file"; filename="a \"b\"; c.mp3"` + "\n\n\x00\n--"):                          "file is a file",
	parts(named + "name=file; filename*=utf-8''a\n\nx"):                                               "file is a file",
	parts(named + "name=model\nContent-Transfer-Encoding: base64\n\nYmln"):                            "model must be plain UTF-8",
	parts(named + "name=model\nContent-Type: text/plain; charset=utf-16\n\nb"):                        "model must be plain UTF-8",
	parts(named + "name=\"mod%65l\"\n\nbig"):                                                          "model is given in another spelling",
	parts(named + "name=a; name=model\n\nbig"):                                                        errDisposition.Error(),
	parts(named + "name=a; name*=utf-8''model\n\nbig"):                                                errDisposition.Error(),
	parts(named + `name=a; filename="; name=model"` + "\n\nbig"):                                      errDisposition.Error(),
	parts(named + `name="mo\del"` + "\n\nbig"):                                                        errDisposition.Error(),
	parts(named + "name=a\n" + named + "name=model\n\nbig"):                                           errDisposition.Error(),
	parts("Content-Type: text/plain\n\nbig"):                                                          errDisposition.Error(),
	parts(named + "\n name=model\n\nbig"):                                                             errDisposition.Error(),
	parts(named + "name=a\nContent-Type: multipart/mixed; boundary=b\n\n"):                            errNested.Error(),
	parts(named + "name=a\n\nx--edge"):                                                                errDelimiter.Error(),
	parts(named+"name=a\n\nx") + "--edge\r\n":                                                         errDelimiter.Error(),
	strings.ReplaceAll(parts(named+"name=a\n\nx"), "\r", ""):                                          errDelimiter.Error(),
	strings.TrimSuffix(parts(named+"name=a\n\nx"), "--edge--\r\n"):                                    errUnclosed.Error(),
}

func TestMultipart(t *testing.T) {
	for body, want := range multipartCases {
		if got := describe(Multipart(label, []byte(body))); got != want {
			t.Errorf("%q: got %q, want %q", body, got, want)
		}
	}
	body := []byte(parts(named + "name=a\n\nx"))
	for _, bad := range []string{"multipart/form-data", label + "; boundary=b", label + "; boundary*=b", `multipart/form-data; x="boundary=b"; boundary=edge`} {
		if got := describe(Multipart(bad, body)); got != errBoundary.Error() {
			t.Errorf("%s: got %q", bad, got)
		}
	}
	// Browsers put the word itself in their boundaries.
	const browser = "----WebKitFormBoundary7MA4"
	if got := describe(Multipart("multipart/form-data; boundary="+browser, bytes.ReplaceAll(body, []byte("edge"), []byte(browser)))); got != "a=x" {
		t.Errorf("a browser's form: got %q", got)
	}
}

// FuzzMultipart wants a form that is taken to have the fields that mime/multipart finds in it.
func FuzzMultipart(f *testing.F) {
	for body := range multipartCases {
		f.Add([]byte(body))
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		fields, err := Multipart(label, body)
		reader := multipart.NewReader(bytes.NewReader(body), "edge")
		for i := 0; err == nil; i++ {
			part, err := reader.NextRawPart()
			if err != nil {
				return // A backend that finds fewer fields fails, or serves less than was priced.
			}
			content, err := io.ReadAll(part)
			if name := part.FormName(); err == nil && name != "" && (i >= len(fields) || fields[i].Problem == "" && (name != fields[i].Name || string(content) != fields[i].Value())) {
				t.Fatalf("part %d is %s=%q, and the fields are %s", i, name, content, describe(fields, nil))
			}
		}
	})
}

func TestURLEncoded(t *testing.T) {
	for body, want := range map[string]string{
		"model=a+b%2Fc&n=2&flag":        "model=a b/c|n=2|flag=",
		"a=1;model=big":                 "a has a semicolon that is not percent-encoded|model is given after a semicolon",
		strings.Repeat("a=1&", 1000):    errTooMany.Error(),
		"text=%zz&mod%65l=%E2%82%AC%20": "text=%zz|model=€ ",
	} {
		if got := describe(URLEncoded([]byte(body))); got != want {
			t.Errorf("%.30q: got %.80q, want %q", body, got, want)
		}
	}
	for body, want := range map[string]bool{"a[0].b=1": true, `{"a":"=1"}`: false, "[1]=": false, "/*=*/{}": false, "\ta=1": false, "1=": false, "a": false} {
		if IsURLEncoded([]byte(body)) != want {
			t.Errorf("whether %q is a form: got %v", body, !want)
		}
	}
}

// FuzzURLEncoded wants every field that net/url finds to be found too.
func FuzzURLEncoded(f *testing.F) {
	f.Add("model=a+b%2Fc&n=2&flag&&=x&a=1;b=2&c=%zz")
	f.Fuzz(func(t *testing.T, body string) {
		fields, err := URLEncoded([]byte(body))
		found := map[string]bool{}
		for _, f := range fields {
			found[fmt.Sprintf("%q=%q", f.Name, f.Value())] = true
		}
		values, _ := url.ParseQuery(body) // It gives the pairs that it could read.
		for name, list := range values {
			for _, value := range list {
				if err == nil && !found[fmt.Sprintf("%q=%q", name, value)] {
					t.Fatalf("%q=%q is not among %s", name, value, describe(fields, nil))
				}
			}
		}
	})
}
