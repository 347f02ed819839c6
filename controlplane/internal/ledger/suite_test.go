package ledger

import (
	"path"
	"reflect"
	"runtime"
	"testing"
)

// behaviours is the one suite that every database must pass.
var behaviours = []func(*world){
	repeatedAndReorderedReportsAreBilledOnce,
	oneBatchMayReportACounterTwice,
	callsInOneCommitAreSettledAsIfInTurn,
	aSlotFreedInTheCommitThatRefusedItIsAnnounced,
	aKeysTotalIsKeptWhetherOrNotItIsRead,
	racingProxiesSpendExactlyTheCap,
	unitsHeldElsewhereAreRecalled,
	debtPastTheCapRecallsOtherLeases,
	aKeepWithNoLeaseIsLentOnlyWhatIsFree,
	aKeysOwnCapLeavesTheRestToOtherKeys,
	aLoweredCapKeepsUsageAndReset,
	poolingKeysKeepsTheirUsageAndLeases,
	unpoolingKeysKeepsTheirUsageAndLeases,
	nothingMoreIsLentUnderDoubtfulTerms,
	softAndUnlimitedCountersOnlyLearnUsage,
	aQuotaThatNeverResetsStaysSpent,
	usageBelongsToThePeriodItNames,
	aRenewalStartsAtZero,
	leasesUnderAPeriodsOldAndNewNameShareItsCap,
	aLeaseMovesWhenItsNameMeansANewPeriod,
	oldAnchorsAreForgotten,
	steadyUsageWritesNothingByVersion,
	countersSaturate,
	aCachedCounterIsTheStoredOne,
	aBadBatchFailsNothingElse,
	aBucketOutlivesPolicyPushes,

	holdsAreTakenAndReleasedOnce,
	aReleaseVoidsOnlyEarlierTakes,
	aHoldInTwoBatchesCountsOnce,
	holdsTimeOut,
	aBackendSetsAllHolds,

	keysAreFoundUntilRevoked,
	subjectsJoinTheDefaultPlan,
	badEditsAreRefusedByName,
	accountsAreSearchedAndPaged,
	everyChangeIsAudited,
	pastTermsSurviveLaterEdits,
	aPlanInUseCannotBeDropped,
	grantsAndCorrectionsApplyOnce,
	aKeysCorrectionIsAlsoItsAccounts,
	aCorrectionToAnInternalKeyMovesNoOverage,
	alertsAreRaisedOncePerThresholdAndPeriod,
	accountsNearTheirCapsComeFirst,
	historyIsGrouped,
	lateUsageReopensABilledPeriod,

	keysExpire,
	keysAreRestrictedToRoutes,
	aRotatedKeyKeepsAllButItsSecret,
	aKeysSecretsAreBounded,
	idsStayUniqueAcrossKeysAndSecrets,
	newKeysStartWithThePolicysPrefix,
	oldProxiesGetNoKeyThatTheyWouldMisread,
	aProxyIsTooOldUntilItsFilterIsReplaced,
	lastUseIsWrittenByUpkeep,

	proxiesShareAGlobalCap,
	eachValueHasItsOwnCap,
	oneValueCanBeOverridden,
	valuesAreBoundedInEachAccount,
	valuesAreForgottenOnceThatRenewsNothing,
	aRateLimitsValuesKeepTheirPlacesWhileUsed,
	aForgedValueIsIgnored,
	anOldProxyIsLentUnderItsLastPolicy,

	noLeaseOutlivesItsLot,
	twoPeriodsDoNotLendTheSameCredits,
	aCeilingIsLentLikeAHardCap, lateUsageThatAnExpiredLotPaysForTakesNoRoom,
	recordedUsageRecallsWhatIsNoLongerThere,

	historyIsGroupedByDimensions,
	inventedValuesAreBoundedEachDay,
	racingProxiesShareTheBound,
	badDimensionsLoseNoUsage,
	aSplitTransactionFilesDimensionsOnce,
	dimensionsAreRolledUpAndPruned,
	usageWithoutDimensionsTouchesNeitherTable,

	aWatchStartsAtTheHeadAndNoticesGaps,
	racingChangesAllArriveInOrder,
	aSilentProxyLosesItsLeases,
	underDenyOnlyAnAdminReleases,
	aDrainReachesOneProxy,
	pruningLeasesReopensNoDoubleCount,
}

func TestBehaviour(t *testing.T) {
	eachDatabase(t, func(t *testing.T, fresh func(testing.TB) string) {
		t.Helper()
		for _, check := range behaviours {
			name := path.Ext(runtime.FuncForPC(reflect.ValueOf(check).Pointer()).Name())[1:]
			t.Run(name, func(t *testing.T) { check(newWorld(t, fresh(t))) })
		}
	})
}
