package demoapi

import (
	"encoding/json"
	"net/http"
	"regexp"
	"strconv"
)

// Tokens is the language model's own count of one call.
type Tokens struct {
	// Input includes Cached and CacheWritten.
	Input, Cached, CacheWritten int
	// Output is the whole answer's. Sent is how much of it has been written so far.
	Output, Sent int
}

// token is up to six letters, up to three digits, or one other mark, with the space before it.
// It goes by words, as real tokenizers do, so that it is no copy of a policy's estimate from bytes.
var token = regexp.MustCompile(`\s*(?:[A-Za-z]{1,6}|[0-9]{1,3}|\S)`)

const (
	// turnTokens frame each message of a prompt, and the answer.
	turnTokens  = 3
	imageTokens = 765
	// maxAnswerTokens bounds what Demo-Tokens can ask for.
	maxAnswerTokens = 100_000
)

const (
	shortAnswer = "This is a demo, so the answer is always this."
	longAnswer  = " The sea is deepest in the western Pacific, where one plate slides beneath another and drags the floor down with it." +
		" Sunlight fades within the first few hundred metres, and below that the water is cold, dark and remarkably still." +
		" Animals there depend on whatever sinks from above, so most of them move slowly and eat almost anything." +
		" Surveyors once measured such places with weighted lines, which took hours and often drifted." +
		" Today a ship sends pulses of sound, times their echoes, and corrects for temperature and salt."
)

func tokenize(text string) []string { return token.FindAllString(text, -1) }

// content is a message's text, or its list of parts, in either vendor's format.
type content struct{ tokens int }

func (c *content) UnmarshalJSON(data []byte) error {
	var text string
	if json.Unmarshal(data, &text) == nil {
		c.tokens = len(tokenize(text))
		return nil
	}
	var parts []struct{ Type, Text string }
	err := json.Unmarshal(data, &parts)
	for _, part := range parts {
		if c.tokens += len(tokenize(part.Text)); part.Type == "image" || part.Type == "image_url" {
			c.tokens += imageTokens
		}
	}
	return err
}

// prompt has the fields that both vendors' requests share.
type prompt struct {
	Model     string
	Messages  []struct{ Content content }
	MaxTokens int `json:"max_tokens"`
	Stream    bool
}

func (p prompt) tokens() int {
	count := turnTokens
	for _, message := range p.Messages {
		count += turnTokens + message.Content.tokens
	}
	return count
}

// generation is what the model has to say.
type generation struct {
	Tokens
	text []string
	// truncated is true if the caller's limit ended it.
	truncated bool
}

// generate takes a limit of zero for none.
func generate(header http.Header, input, limit int) generation {
	g := generation{text: tokenize(shortAnswer)}
	if length := min(number(header, "Demo-Tokens"), maxAnswerTokens); length > 0 {
		passage := tokenize(longAnswer)
		for g.text = nil; len(g.text) < length; {
			g.text = append(g.text, passage[len(g.text)%len(passage)])
		}
	}
	if g.truncated = limit > 0 && limit < len(g.text); g.truncated {
		g.text = g.text[:limit]
	}
	g.Input, g.Output = input, len(g.text)
	g.Cached = min(number(header, "Demo-Cached"), input)
	g.CacheWritten = min(number(header, "Demo-Cache-Written"), input-g.Cached)
	return g
}

// number is zero for a header that is missing or is no count.
func number(header http.Header, name string) int {
	n, _ := strconv.Atoi(header.Get(name))
	return max(n, 0)
}
