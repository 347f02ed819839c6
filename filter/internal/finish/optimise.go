package main

import "fmt"

// optimise gives each function a shape that V8 compiles well. It changes no
// address and no stack frame, so the tables that Go's runtime reads stay true.
func optimise(m *module) error {
	deferReturn, err := m.function("runtime.deferreturn")
	if err != nil {
		return err
	}
	linked := len(m.bodies)
	stubs := addEscapeStubs(m)
	for i, body := range m.bodies[:linked] {
		locals, code, err := splitBody(body)
		if err != nil {
			return err
		}
		code = shortenEscapes(code, stubs)
		f, err := readFlow(code, deferReturn)
		if err != nil {
			return fmt.Errorf("function %d: %w", len(m.imports)+i, err)
		}
		if f != nil {
			// What cannot be straightened is right as it is.
			if straight, ok := straighten(f); ok {
				code = straight
			}
		}
		m.bodies[i] = joinBody(locals, code)
	}
	return nil
}
