package cli

import (
	"errors"
	"fmt"
	"regexp"

	"connectrpc.com/connect"
)

// errOlderServer marks a call that a control plane of an earlier release refused, and so did not carry out.
var errOlderServer = errors.New("the control plane is older than this command: upgrade it first")

var unknownField = regexp.MustCompile(`^unmarshal .*unknown field "(\w+)"`)

// refuseUnknownFields makes a client send JSON. An older control plane skips a protobuf field
// that it does not know, so it would carry out a dry run, make a scheduled change at once,
// and renew twice. It refuses an unknown JSON field, and a field that is not set is not sent.
func refuseUnknownFields() connect.ClientOption { return connect.WithProtoJSON() }

func explainUnknownField(err error, server string) error {
	field := unknownField.FindStringSubmatch(messageOf(err))
	if field == nil || connect.CodeOf(err) != connect.CodeInvalidArgument {
		return err
	}
	return fmt.Errorf("%s does not know the field %q, so nothing was done; %w", server, field[1], errOlderServer)
}
