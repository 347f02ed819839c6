package cli

// readPages reads pages until it has `last` entries, or all of them for 0.
func readPages[T any](last uint, read func(size int32, token string) (entries []T, next string, err error)) (all []T, err error) {
	for token := ""; ; {
		size := int32(largestPage)
		if last > 0 {
			size = int32(min(last-uint(len(all)), largestPage))
		}
		var entries []T
		if entries, token, err = read(size, token); err != nil {
			return nil, err
		}
		if all = append(all, entries...); token == "" || uint(len(all)) == last {
			return all, nil
		}
	}
}
