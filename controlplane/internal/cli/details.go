package cli

import (
	"errors"
	"strings"

	"github.com/spf13/cobra"

	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

func createDetailsFlags(cmd *cobra.Command, request *adminv1.CreateAccountRequest) {
	detailsFlags(cmd, &request.Metadata, func(id string) { request.StripeCustomerId = id })
}

func updateDetailsFlags(cmd *cobra.Command, request *adminv1.UpdateAccountRequest) {
	detailsFlags(cmd, &request.Metadata, func(id string) { request.StripeCustomerId = &id })
	cmd.Flags().StringArrayVar(&request.UnsetMetadata, "unset-metadata", nil, "remove the metadata with this `NAME` (repeatable)")
	unset := cmd.Flags().Bool("unset-stripe-customer", false, "remove the Stripe customer id, so that no more is sent to Stripe")
	cmd.MarkFlagsMutuallyExclusive("stripe-customer", "unset-stripe-customer")
	cmd.PreRun = func(*cobra.Command, []string) {
		if *unset {
			request.StripeCustomerId = new("")
		}
	}
}

func detailsFlags(cmd *cobra.Command, metadata *map[string]string, setCustomer func(id string)) {
	cmd.Flags().Var(pairsFlag{metadata}, "metadata", "keep a note of your own on the account (repeatable)")
	cmd.Flags().Func("stripe-customer", "the `ID` of the Stripe customer to whom statements are billed", func(id string) error {
		// A script whose variable came out empty would leave the account unbilled.
		if id = strings.TrimSpace(id); id == "" {
			return errors.New("it is empty: give an id that starts with cus_, or leave the flag out")
		}
		setCustomer(id)
		return nil
	})
}
