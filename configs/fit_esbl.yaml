# Fit w and b to a real survey: ESBL E. coli carriage in 110 Malawian households.
# Data: the AntiDOTE study (Neill, Lester, Bakali, Roberts, Feasey, Chapman and Jewell,
# arXiv:2504.11836), under the MIT licence in fit_esbl.LICENSE.
# One visit cannot show how fast things happen, so the rates are in units of gamma.
study: fit
fit:
  data: fit_esbl.csv
