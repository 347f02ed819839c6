package pricing

import (
	"github.com/allotproxy/allot/shared/internal/eval"
	"github.com/allotproxy/allot/shared/internal/jsonscan"
)

// A list is added up while its document is read, which may yet turn out bad or cut short. So each
// sum has a running total, which programs see only once the list's own field has been taken.

// listReader is a Call as a jsonscan.Visitor, which keeps those methods unexported.
type listReader Call

func (c *listReader) BeginList(sum int) { c.running[sum] = eval.Sum{} }

func (c *listReader) Element(index int, element *jsonscan.Scanner) {
	sum := c.rule.sums[index]
	(*Call)(c).takeAll(sum.element, element)
	c.machine.Add(&c.running[index], sum.term)
}

func (c *Call) newScanner() *jsonscan.Scanner {
	if c.scanner == nil {
		c.scanner = new(jsonscan.Scanner)
	}
	c.scanner.Visitor = (*listReader)(c)
	return c.scanner
}

// takeAll gives a document's inputs their values from a scanner that has finished it.
func (c *Call) takeAll(from *document, scanner *jsonscan.Scanner) {
	for _, index := range from.slots {
		c.take(from, index, scanner)
	}
}

func (c *Call) take(from *document, index int, scanner *jsonscan.Scanner) {
	scanner.Read(c.rule.slots[index].field, &c.machine.Values[index])
	for _, sum := range from.sums {
		if c.rule.sums[sum].list == index {
			c.machine.Sums[sum] = c.running[sum]
		}
	}
}

func (c *Call) resetSums() {
	count := len(c.rule.sums)
	c.running = append(c.running[:0], make([]eval.Sum, count)...)
	c.machine.Sums = append(c.machine.Sums[:0], make([]eval.Sum, count)...)
}
