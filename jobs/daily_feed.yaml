# Schedule this once a day. Each run asks only for what is new, or recent enough that CCEE may
# still revise it, and `harvester changes` shows what was revised. Put in your own codes.
periods: last 4 months..today

# Data is asked for again until it is this many months old. Keep the period longer than this, so
# that each month is fetched once more after it has settled.
lookback: 3

contracts: [1024568, 1025763] # or {from: contratos}, with contratos among the datasets
pontos: {from: pontos_medicao}

datasets:
  - montantes_modularizados
  - pontos_medicao
  - medidas_finais
  - pld_horario
