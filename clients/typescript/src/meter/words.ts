/** Every word that the meter shows. An app replaces any of them through the element's `words`. */

/** Text with `{placeholders}`. One that has a `{count}` may give a form for each plural category. */
export type Message = string | (Partial<Record<Intl.LDMLPluralRule, string>> & { other: string });

export const english = {
  title: "Your privacy meter",
  intro:
    "A statistics service can ask this device yes-or-no questions. The device counts every answer, and stops at the limits below.",
  loading: "Reading this device’s meter…",
  noDevice: "This device is not taking part in statistics.",
  erased: "This device’s meter has been erased. It answers nothing any more.",
  unreadable: "The meter could not be read.",
  retry: "Try again",
  technical: "Technical details",
  failed: "That could not be saved. Please try again.",

  active: "Taking part",
  paused: "Paused: nothing is sent",
  stopped: "No longer taking part",
  pause: "Pause",
  resume: "Resume",

  alarmTitle: "The service sent something that this device could not trust",
  alarm:
    "This device refused it and sent no answer for it. Your limits still hold. You can pause, and tell the people who make this app.",
  pastAlarm:
    "On {time} the service sent something that this device could not trust. The device refused it.",
  revoked: "The service ended this device’s part on {time}, so it is asked nothing more.",
  replaced: "Another device took this one’s place on {time}, so this one is asked nothing more.",
  tookOver: "This device took the place of your earlier one on {time}.",

  proposalTitle: "The service asks to learn more",
  proposal: "Your current limits hold unless you accept. You do not have to.",
  proposalLooser: "If you accept",
  proposalTighter: "Whether or not you accept",
  accept: "Accept the changes",
  leave: "Keep my current limits",
  accepted: "You accepted the changes.",
  left: "You are keeping your current limits.",
  review: "See the changes again",
  proposalMoved: "The service has changed what it asks. Please read it again.",

  changeBudget: "{scope}: the limit goes from {was} to {now}.",
  changeBudgetAdded: "{scope}: there is a new limit of {now}.",
  changeBudgetRemoved: "{scope}: the limit of {was} is removed.",
  changeInTier: "{scope}, in the group {tier}",
  rateAnswers: { one: "{count} answer {window}", other: "{count} answers {window}" },
  rateFractions: {
    one: "{count} answer {window} (blurred ones count as less)",
    other: "{count} answers {window} (blurred ones count as less)",
  },
  rateAllowance: "an allowance of {count} for blurred answers {window}",
  changeMetricLooser: "You can be asked about something new: {name}.",
  changeMetricLimits: "At most {rates}.",
  changeMetricTighter: "You can no longer be asked about {name}.",
  changeValuesLooser: "Questions about {name} can tell apart more than before.",
  changeValuesTighter: "Questions about {name} can tell apart less than before.",
  changeAbsenceLooser: "The service can see whether this device has a value for {name}.",
  changeAbsenceTighter: "The service can no longer see whether this device has a value for {name}.",
  changeNoiseLooser: "Answers about {name} can be less blurred, or not blurred at all.",
  changeNoiseTighter: "Answers about {name} must be more blurred.",
  changeCohortLooser: "Your answers can be counted in a smaller crowd: {now} devices, not {was}.",
  changeCohortTighter: "Your answers are counted in a larger crowd: {now} devices, not {was}.",
  changeCellLooser: "Fewer devices need to answer the same question as you: {now}, not {was}.",
  changeCellTighter: "More devices need to answer the same question as you: {now}, not {was}.",
  changeHelperLooser: "Answers are no longer split in two, so one server can read them.",
  changeHelperTighter: "Answers are split between two servers, so neither can read them alone.",
  changeHelperReplacedLooser: "A different second server holds half of each answer.",
  changeTallyLooser: "Totals can be less blurred, so one person’s answer can show more in them.",
  changeTallyTighter: "Totals are more blurred, so one person’s answer shows less in them.",
  changePurposesLooser: "Questions no longer have to say what they are for.",
  changePurposesTighter: "Every question has to say what it is for.",
  changePurposeLooser: "Your answers can be used for something new: {name}.",
  changePurposeTighter: "You can no longer be asked questions for {name}.",
  changePurposeMetricsLooser: "Questions for {name} can also be about {metrics}.",
  changePurposeMetricsTighter: "Questions for {name} can no longer be about {metrics}.",
  changeTierLooser: "The group {name} ends, and so does its extra protection.",
  changeTierTighter: "There is a new group with extra protection: {name}.",
  changeTierMetricsLooser: "People in the group {name} can be asked about more topics.",
  changeTierMetricsTighter: "People in the group {name} can be asked about fewer topics.",
  changeTierNoiseLooser: "Answers from the group {name} can be less blurred, or not at all.",
  changeTierNoiseTighter: "Answers from the group {name} must be more blurred.",
  changeLeavingLooser: "This device leaves the group {name}, and loses its extra protection.",
  changeOther: "Something else changes, which may reveal more. The technical details say what.",

  budgetsTitle: "What is left",
  scopeAll: "All topics together",
  scopeMetric: "About {name}",
  scopePurpose: "For {name}",
  windowEver: "ever",
  windowRolling: "in any {duration}",
  answersLeft: { one: "{left} of {count} answer left", other: "{left} of {count} answers left" },
  allowanceLeft: "{percent} left",
  noneAllowed: "None allowed",
  aboutFractions: "A blurred answer counts as only part of one.",
  aboutAllowance: "Only blurred answers are allowed. The more blurred, the less each one uses.",
  frees: "Some comes back on {time}.",
  overLimit: "More than this was used before the limit was set.",
  neverFrees: "What is used does not come back.",
  ownLimit: "Your own limit",
  tierLimit: "Group: {name}",
  switchedOff: "Switched off",

  historyTitle: "What was asked",
  historyEmpty: "Nothing yet. Each question that this device answers will appear here.",
  historyCount: {
    one: "{count} answer has left this device.",
    other: "{count} answers have left this device. The newest is first.",
  },
  newAnswers: {
    one: "This device sent {count} answer.",
    other: "This device sent {count} answers.",
  },
  showMore: { one: "Show {count} earlier question", other: "Show {count} earlier questions" },
  askedFor: "For {name}",
  countsFor: "Counts for {metrics}",
  exact: "Not blurred",
  blurred: "Blurred: about {percent} chance that a coin toss was sent instead",
  split: "No single server could read it",
  whole: "One server could read it",

  above: "Is {subject} above {amount}?",
  aboveDrawn: "Is {subject} above a number from {low} to {high} that this device picked in secret?",
  oddSteps: "Counting from {start} towards {end}, is {subject} an odd number of steps along?",
  oddStrides:
    "Counting from {start} towards {end} in strides of {count} steps, is {subject} an odd number of whole strides along?",
  category: "Is {subject} {categories}?",
  noCategory: "Is {subject} one of an empty list? (The true answer is always no.)",
  unlisted: "something not on the list",
  moreCategories: { one: "{count} other", other: "one of {count} others" },
  differ: "Is the answer yes to just one of these two? {first} {second}",
  unworded: "A question about {metrics}",
  several: { one: "{count} question about {metrics}", other: "{count} questions about {metrics}" },
  drawn: "{count} of {total} questions about {metrics}, picked at random by this device",
  morePartsUnlisted: { one: "And {count} more like these.", other: "And {count} more like these." },
  roughly: "about {amount}",
  item: "item {number} of {name}",
  randomItem: "a randomly picked item of {name}",
  logarithm: "the order of size of {name}",
  product: "the result of {formula}",
  heldWithin: "{name} (kept between {low} and {high})",

  protectionTitle: "How answers are protected",
  noHelper:
    "Answers travel encrypted, but the service’s server can read each one. It promises to use them only in totals.",
  helper:
    "Each answer is split between two servers. Neither can read it unless the two work together. The service sees totals for groups that it chooses, and a total can give your answer away if it knows the others.",
  helpersDisagree:
    "The service has changed the second server that holds half of each answer. So this device answers nothing for now.",
  aboutBlurring:
    "A blurred answer is sometimes swapped for a coin toss, so nobody can be sure that it is true of you.",
  tiers: {
    one: "This device is in a group with extra protection: {names}.",
    other: "This device is in groups with extra protection: {names}.",
  },

  choicesTitle: "Your choices",
  topics: "Answer questions about",
  optedOut: "This device will answer nothing about {name}.",
  optedIn: "This device may answer questions about {name} again.",
  limitLegend: "Set a tighter limit",
  limitCount: "Answers, at most",
  limitTopic: "About",
  limitWindow: "Period",
  limitAdd: "Set limit",
  limitInvalid: "Enter a whole number from 0 to {most}.",
  limitSet: "Your limit is set.",
  limitIdle: "Your limit is set, though the service’s own limit is already as tight.",
  limitRemove: "Remove",
  limitRemoveLabel: "Remove your limit. {scope}: {rate}",
  limitRemoved: "Your limit is removed.",
} satisfies Record<string, Message>;

export type WordKey = keyof typeof english;

/** A whole language. `locale` is its tag, such as "de", which also sets dates, numbers and lists. */
export type Words = Record<WordKey, Message> & { locale: string };

/** What to call the policy's names, which are often codes. Any that is left out is shown as it is. */
export interface Names {
  metrics?: Record<string, string>;
  purposes?: Record<string, string>;
  tiers?: Record<string, string>;
  /** By metric, and then by category. */
  categories?: Record<string, Record<string, string>>;
}
